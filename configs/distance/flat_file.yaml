# Herds of antelope seen from 24 lines, in the flat file of the R package Distance. The data are simulated,
# from 1,151 antelope within 400 m: 7.81 a square kilometre.
model: nmixture

data:
  counts: antelope.csv   # Region.Label, Effort and size are read as region, length and group_size

formulas:
  abundance: ~ region + offset(log(length))   # herds along each kilometre
  distance_scale: ~ log(group_size)           # larger herds are seen from farther; truth: 4.7, 0.3
  group_size: ~ 1                             # log of the mean members beyond the first; truth: 1.39

options:
  distance: {transect: line, truncation: 400, key: hazard_rate}
  units: {distance: m, length: km, area: km2}

sampling: {chains: 4, warmup: 1000, draws: 1000, seed: 1}
