# A yearly index over 40 years, two of them without a survey. The data are simulated.
model: state_space
data: {series: state_space.csv}
formulas:
  growth: ~ frost          # this year's frost acts on the change to the next; truth: 0.02, -0.12
priors:                    # both precisions are 100 in truth
  process_precision: gamma(4, 0.04)
  error_precision: gamma(4, 0.04)
sampling: {thin: 5, seed: 1}
