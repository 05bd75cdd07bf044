# The size of a closed population, trapped on seven nights. The data are simulated: there are 150 mice, and
# heavier ones and those caught before are easier to catch.
model: closed_captures

data:
  histories: histories.csv   # history, and optionally frequency, group and covariates; or a MARK .inp file

formulas:
  detection: ~ scale(weight) + recaptured   # also: occasion, and (1 | animal)

# options: {mixture_classes: 2}   # classes of animals that differ in detection

sampling: {chains: 4, warmup: 1000, draws: 1000, seed: 1}
