# Seals at one haul-out, counted eight times a year, but not in 2020. The data are simulated, from a
# population that went from 306 to 438.
model: trend_nmixture

data:
  counts: counts.csv      # period, visit, count (empty for a missed visit), and covariates of the visit

formulas:
  detection: ~ effort     # logit scale; truth: 0.8, 0.9

options:
  period_effects: false   # true lets the coefficients of detection vary between periods
  count_effects: false    # true gives each count an error of its own on the logit scale
  forecast: 2

priors:
  growth: normal(1, 0.2)  # the yearly factor; truth: 1.04

sampling: {chains: 4, warmup: 1000, draws: 1000, seed: 1}
