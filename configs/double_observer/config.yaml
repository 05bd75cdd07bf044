# Two observers counted the ducks on 60 ponds, and matched their lists. The data are simulated, from 345 ducks.
model: nmixture

data:
  counts: counts.csv   # site, seen_by (1, 2 or both), count, and covariates

formulas:
  abundance: ~ reeds              # truth: 1.3, 0.9
  detection: ~ observer + reeds   # truth: 1.3, -0.7, -1.5

options:
  double_observer: independent   # or dependent, if the second notes only what the first missed

sampling: {chains: 4, warmup: 1000, draws: 1000, seed: 1}
