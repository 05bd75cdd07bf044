# Seals counted from the air over a bay, on eight days. The data are simulated.
# Animals that move between nearby cells, towards the ice.
model: spatiotemporal

data:                         # paths are relative to this file
  cells: cells.csv            # cell, x, y (projected), area, region, and covariates
  habitat: habitat.csv        # cell, time, and covariates that change
  counts: counts_moving.csv   # cell, time, count, fraction of the cell surveyed, platform, availability
  platforms: platforms.csv    # detection; with neither it nor availability the totals are an index

formulas:                     # as in R, on the log scale
  abundance: ~ ice   # truth: 2.5, 0.2

options:
  process: resource_selection # the other .yaml files here show the other processes
  dispersal_radius: 2.3       # the longest move in one step, in the units of x and y

priors:                       # on the sd of each part of log intensity, whatever the units
  noise_sd: half_normal(1)
  spatial_sd: half_normal(1)
  temporal_sd: half_normal(0.5)
  observation_sd: half_normal(1)
  dispersal_sd: lognormal(0, 0.5)   # in cell spacings

sampling: {chains: 4, warmup: 1000, draws: 2000, seed: 1}
