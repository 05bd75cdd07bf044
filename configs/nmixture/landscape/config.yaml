# Birds counted at 90 plots on an island, for a total and a map of all its 657 cells:
#   mcmc-engine predict run.h5 cells.csv --total --by region --map map.png
# The data are simulated. The island's expected total is 11,430.
model: nmixture

data:
  counts: counts.csv
  sites: sites.csv     # with x and y, for maps, and the area in ha, as in cells.csv

formulas:              # the offset lets a cell be larger than a plot
  abundance: ~ forest + I(elevation / 1000) + offset(log(area))   # truth: -2, 1.5, -1.2

options:
  mixture: zero_inflated_poisson   # truth: 0.15

sampling: {chains: 4, warmup: 1000, draws: 1000, seed: 1}
