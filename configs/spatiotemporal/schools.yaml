# Schools of dolphins seen from a ship in the same bay, on one survey. The data are simulated.
# The bay's expected total is 2,188 animals.
model: spatiotemporal

data:
  cells: cells.csv
  counts: segments.csv        # x, y, effort (a length), groups, count of animals, detection

formulas:                     # of groups
  abundance: ~ depth          # truth: 1.2, -0.6

options:
  strip_width: 0.4            # both sides together; effort × strip_width is in the units of area
  groups: true                # truth: 12 animals a group
  mixture: negative_binomial

sampling: {chains: 4, warmup: 1000, draws: 2000, seed: 1}
