# Three passes of electrofishing in each of 30 reaches. The data are simulated, from 738 trout.
# For timed bird counts over several years, see timed_counts.yaml.
model: nmixture

data:
  counts: catches.csv   # site, pass, count; an empty count is a last pass that was not made
  sites: reaches.csv

formulas:
  abundance: ~ depth + offset(log(area))   # truth: -3, 0.8
  detection: ~ depth                       # on one pass; truth: 1.2, -2

options:
  removal: {passes: 3}
  units: {area: m2}     # of the column area, for density

sampling: {chains: 4, warmup: 1000, draws: 1000, seed: 1}
