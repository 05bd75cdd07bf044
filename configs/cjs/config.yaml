# Survival of ringed birds, from live recaptures over ten years. The data are simulated: in an average winter
# 0.35 of the young survive and 0.65 of the adults, and recapture is 0.7 for females and 0.5 for males.
model: cjs

data:
  histories: histories.csv   # history, and optionally frequency, group, age and covariates; or a MARK .inp file
  periods: periods.csv       # optional: names the periods, and gives their covariates or dates

formulas:
  survival: ~ age_class + scale(frost)   # reads the covariates of the period that an interval leaves
  recapture: ~ group                     # ~ period gives each period a value of its own

options:
  age_classes: [0, 1]   # where each class starts: the first year of life, and all later ones

sampling: {chains: 4, warmup: 1000, draws: 1000, seed: 1}
