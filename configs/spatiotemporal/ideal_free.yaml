# Seals counted from the air over a bay, on eight days. The data are simulated.
# One closed population of 1,500, shared out afresh at each time.
model: spatiotemporal

data:                         # paths are relative to this file
  cells: cells.csv            # cell, x, y (projected), area, region, and covariates
  habitat: habitat.csv        # cell, time, and covariates that change
  counts: counts_closed.csv   # cell, time, count, fraction of the cell surveyed, platform, availability
  platforms: platforms.csv    # detection; with neither it nor availability the totals are an index

formulas:                     # as in R, on the log scale
  abundance: ~ 0 + ice + depth   # truth: 0.8, -0.4

options:
  process: ideal_free         # the other .yaml files here show the other processes

priors:                       # on the sd of each part of log intensity, whatever the units
  noise_sd: half_normal(1)
  temporal_sd: half_normal(0.5)

sampling: {chains: 4, warmup: 1000, draws: 1000, seed: 1}
