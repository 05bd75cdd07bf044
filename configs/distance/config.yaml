# One count at each of 90 points, with the distance to each bird. The data are simulated, from 482 birds
# within 100 m: 1.70 a hectare. For lines and groups, see flat_file.yaml.
model: nmixture

data:
  counts: birds.csv    # a row for each bird: site, distance
  visits: points.csv   # every count that was made, so that those without birds are zeros; and covariates

formulas:
  abundance: ~ shrubs        # log of the birds within 100 m; truth: 1, 1.2
  distance_scale: ~ wind     # log of the scale of the detection function, in metres; truth: 4.1, -0.12

options:
  distance:
    transect: point                       # or line
    breaks: [0, 20, 40, 60, 80, 100]      # or "truncation: 100", to use the distances exactly
    key: half_normal                      # or hazard_rate, or exponential
  units: {distance: m, area: ha}          # for density

sampling: {chains: 4, warmup: 1000, draws: 1000, seed: 1}
