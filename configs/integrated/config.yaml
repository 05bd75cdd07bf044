# A small population of owls that breed at one year old, followed for 12 years. The data are simulated.
model: integrated

data:                               # give any of these; paths are relative to this file
  counts: counts.csv                # year, count of breeding females (empty for a missed year)
  recaptures: recaptures.csv        # year, age, sex, released, then first recaptures in each later year
  productivity: productivity.csv    # year, broods, young
  years: years.csv                  # year, and covariates of the interval that starts in it

formulas:                           # as in R; chances are on the logit scale, other rates on the log scale
  survival: ~ age + sex             # truth: -1.3, 1.7, 0.2
  recapture: ~ 1                    # truth: 0.4
  productivity: ~ voles             # truth: 0.9, 0.2
  immigration: ~ 1                  # per breeder; truth: -2. Leave it out for a closed population

options:
  breeding_age: 1
  age_classes: 2                    # for survival: the first year, and all later ones
  observation: poisson              # or normal, or lognormal
  counted: {sex: female}            # the group of marked animals that the counts follow
  forecast: {years: 3, threshold: 20}   # reads voles for the coming years from years.csv

sampling: {chains: 4, warmup: 1000, draws: 1000, seed: 1}
