# Non-breeders (N) and breeders (B). The data are simulated: survival is 0.7 and 0.8, recapture 0.4 and 0.8,
# and the chance of changing state 0.4 and 0.15.
model: cjs

data:
  histories: breeding.csv

formulas:
  survival: ~ 0 + state    # by the state that an animal leaves
  transition: ~ 0 + move
  recapture: ~ 0 + state   # by the state that it reaches

options:
  states: [N, B]

sampling: {chains: 4, warmup: 1000, draws: 1000, seed: 1}
