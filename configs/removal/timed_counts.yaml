# Ten-minute counts at 40 points in four years, with each bird's band of distance and the interval in which
# it first sang. The data are simulated, from 208, 175, 149 and 170 birds.
model: open_nmixture

data:
  counts: songs.csv   # a row for each bird: site, period, band, pass; a row without those two is an empty count

formulas:
  detection: ~ 1        # the logit of the chance of singing in one minute; truth: -1.1
  distance_scale: ~ 1   # truth: 4.09

options:
  removal: {intervals: [3, 2, 5]}
  distance: {transect: point, breaks: [0, 25, 50, 100]}
  units: {distance: m, area: ha}

sampling: {chains: 4, warmup: 1000, draws: 1000, seed: 1}
