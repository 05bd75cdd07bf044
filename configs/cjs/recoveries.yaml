# Rings found on dead birds, in MARK's live–dead form. The data are simulated: survival is 0.4 in the first
# year of life and 0.7 later, and 0.15 of the dead are reported.
model: cjs

data:
  histories: rings.inp

formulas:
  survival: ~ 0 + age_class
  reporting: ~ 1   # this formula makes each period two marks of a history: live, then dead

options:
  covariates: [age]   # names the number that follows the frequency

sampling: {chains: 4, warmup: 1000, draws: 1000, seed: 1}
