# Kites that first breed at two or three years old, followed for 20 years. The data are simulated.
model: integrated

data:
  counts: kite_counts.csv               # year, count of breeding females
  recaptures: kite_recaptures.csv       # year, age, released, then first resightings in each later year
  productivity: kite_productivity.csv   # year, broods, young

formulas:
  survival: ~ 0 + age + (1 | year)      # truth: -0.3, 1.35; sd 0.25
  recapture: ~ 0 + age                  # truth: -0.5, 0.6
  productivity: ~ (1 | year)            # truth: 0.2; sd 0.2
  maturing: ~ 1                         # truth: -0.4

options:
  life_cycle:                           # females, just before they breed
    stages: [yearling, floater, breeder]
    rates: {maturing: logit}            # a rate of your own, with its link
    moves:                              # each animal makes one of its stage's moves, or dies
      - {from: yearling, to: breeder, chance: "survival[1] * maturing"}
      - {from: yearling, to: floater, chance: "survival[1] * (1 - maturing)"}
      - {from: floater, to: breeder, chance: "survival[1]"}
      - {from: breeder, to: breeder, chance: "survival[1]"}
    births:                             # Poisson, with this mean for each animal
      - {from: breeder, to: yearling, mean: "productivity / 2 * survival[0]"}
    counted: [breeder]

priors:                                 # the counts say little of these, so they rest on other studies
  maturing_coef: normal(-0.4, 0.4)
  initial_rate: ["gamma(8, 0.5)", "gamma(4, 0.5)", "lognormal(4, 1)"]

sampling: {chains: 4, warmup: 1000, draws: 2000, seed: 1}
