# Twelve wolf packs counted three times a year for three years, with 52 collared wolves. The data are
# simulated, from totals of 77, 76, 67, 91, 79, 72, 99, 79 and 69 wolves, collared or not.
model: known_fate_nmixture

data:                   # paths are relative to this file
  counts: counts.csv    # site, period, count (of wolves without collars), newly_marked, and rates fixed in
                        # some rows: fixed_detection is 1 for a complete count, and fixed_recruitment is 0
                        # outside the season of births
  fates: fates.csv      # animal, site, period, alive (1, 0, or empty if not found)
  periods: periods.csv  # covariates by period

formulas:
  survival: ~ snow      # logit scale, from the snow of the period that a step leaves; truth: 1.7, -0.5
  recruitment: ~ 1      # pups in a pack, log scale; truth: 1.2
  detection: ~ 1        # logit scale; truth: 0.4
  # marked_survival: ~ 1   # lets collared wolves differ from the others

options:
  initial: scale        # a vague prior on each pack's first size; or poisson, with an abundance formula

sampling: {chains: 4, warmup: 1000, draws: 1000, seed: 1}
