# Birds counted twice a year at 50 plots, from 2015 to 2022. The data are simulated.
model: nmixture

data:
  counts: counts.csv   # site, period, visit, count
  sites: sites.csv     # site, its x and y in km, and its tree cover

formulas:
  # truth: a hump in cover, yearly steps with an sd of 0.2, and a field with an sd of 0.6 and a range of 8 km
  abundance: ~ s(cover) + rw1(period) + gp(x, y)
  detection: ~ 1       # truth: 0.41, which is a chance of 0.6

sampling: {chains: 4, warmup: 500, draws: 1000, seed: 1}
