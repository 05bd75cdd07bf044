# An index of herons that breed at two years old, with ring recoveries. The data are simulated.
model: integrated

data:
  counts: heron_counts.csv            # an index may be fractional
  recoveries: heron_recoveries.csv    # year, age, released, then those found dead in each later year

formulas:
  survival: ~ 0 + age                 # truth: -0.4, 0.6, 1.1
  reporting: ~ 1                      # truth: -2
  productivity: ~ 1                   # truth: 0.7. The counts and survival together tell it

options:
  breeding_age: 2
  age_classes: 3
  observation: lognormal              # truth: observation_sd 0.06

sampling: {chains: 4, warmup: 1000, draws: 2000, seed: 1}
