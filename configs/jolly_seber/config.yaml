# Abundance and recruitment of an open population, trapped in each of eight years. The data are simulated:
# the superpopulation is 900, survival 0.75, and detection 0.43 in a year with 11 nights of trapping.
model: jolly_seber

data:
  histories: histories.csv   # history, and optionally frequency, group and covariates; or a MARK .inp file
  periods: periods.csv       # optional: names the periods, and gives their covariates or dates

formulas:
  survival: ~ 1
  detection: ~ log(nights)
  entry: ~ 0 + period        # ~ 1 for as many recruits in every period after the first

sampling: {chains: 4, warmup: 1000, draws: 1000, seed: 1}
