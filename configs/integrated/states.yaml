# Counts of breeders, with multistate histories from a MARK file. The data are simulated: survival is 0.7 for
# non-breeders (N) and 0.8 for breeders (B), who change state with the chances 0.4 and 0.15, and each breeder
# adds 0.45 non-breeders a year.
model: integrated

data:
  counts: states_counts.csv
  histories: states.inp

formulas:
  survival: ~ 0 + state
  recapture: ~ 0 + state
  transition: ~ 0 + move

options:
  first_history_year: 2015
  group_ages: [1]   # the file has one group, of adults
  states: [N, B]
  life_cycle:
    stages: [resting, breeding]
    moves:
      - {from: resting, to: breeding, chance: "survival[N] * transition[N->B]"}
      - {from: resting, to: resting, chance: "survival[N] * (1 - transition[N->B])"}
      - {from: breeding, to: resting, chance: "survival[B] * transition[B->N]"}
      - {from: breeding, to: breeding, chance: "survival[B] * (1 - transition[B->N])"}
    births:
      - {from: breeding, to: resting, mean: productivity}
    counted: [breeding]

sampling: {chains: 4, warmup: 1000, draws: 1000, seed: 1}
