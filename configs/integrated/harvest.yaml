# Hunted grouse: a spring survey with standard errors, and the bag by age. The data are simulated.
model: integrated

data:
  counts: grouse_counts.csv             # year, series, count, se
  recaptures: grouse_recaptures.csv
  productivity: grouse_broods.csv       # a row for each brood: year, the mother's age, young, partial

formulas:
  survival: ~ 0 + age                   # truth: -0.9, 0.1
  productivity: ~ 0 + age               # truth: 1, 1.35
  harvest: ~ 0 + age                    # the share of deaths that are by shooting; truth: -1, -0.6

options:
  standard_errors: se                   # given for the survey; the bag is Poisson
  brood_size: negative_binomial         # truth: brood_dispersion 5
  minimum_broods: partial               # 1 where some of the young may have been missed
  life_cycle:                           # females, in spring
    stages: [yearling, older, shot_young, shot_adult]
    rates: {harvest: logit}
    moves:
      - {from: yearling, to: older, chance: "survival[1]"}
      - {from: older, to: older, chance: "survival[1]"}
      - {from: yearling, to: shot_adult, chance: "(1 - survival[1]) * harvest[1]"}
      - {from: older, to: shot_adult, chance: "(1 - survival[1]) * harvest[1]"}
    births:
      - {from: yearling, to: yearling, mean: "productivity[1] / 2 * survival[0]"}
      - {from: older, to: yearling, mean: "productivity[2] / 2 * survival[0]"}
      - {from: yearling, to: shot_young, mean: "productivity[1] / 2 * (1 - survival[0]) * harvest[0]"}
      - {from: older, to: shot_young, mean: "productivity[2] / 2 * (1 - survival[0]) * harvest[0]"}
    counted: [yearling, older]
    series:                             # a bag stands in the year of the spring that follows it
      young bag: [shot_young]
      adult bag: [shot_adult]

sampling: {chains: 4, warmup: 1000, draws: 2000, seed: 1}
