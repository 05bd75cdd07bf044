# The same counts, with growth that slows as a plot fills, and immigration.
model: open_nmixture

data: {counts: counts.csv, sites: sites.csv}

formulas:
  abundance: ~ scale(elevation)
  growth: ~ 1        # log of γ, the rate of increase at low density
  capacity: ~ 1      # log of K, in birds at a plot
  immigration: ~ 1   # log of the birds that arrive at a plot in a year
  detection: ~ wind

options: {dynamics: ricker}

priors:
  capacity_coef: normal(1.5, 1)
  immigration_coef: normal(-1, 1)

sampling: {chains: 4, warmup: 1000, draws: 1000, seed: 1}
