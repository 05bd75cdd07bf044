# Ten years of point counts, as they come from the field. The data are simulated.
model: nmixture

data:
  counts:                # one row for each bird of any species, so no row says "zero"
    path: birds.csv
    columns: {site: Point, period: Year, visit: Round}
    where: {Species: Wood Warbler}
  visits:                # the surveys that were made; one without a bird is a zero
    path: visits.csv
    columns: {site: Point, period: Year, visit: Round}
  sites:
    path: points.csv
    columns: {site: Point}

formulas:
  abundance: ~ year + (1 | site)   # truth: a slope of -0.05, and an sd of 0.5 between points
  detection: ~ wind                # truth: 0.8, -0.35

sampling: {chains: 4, warmup: 1000, draws: 1000, seed: 1}
output: warbler.h5
