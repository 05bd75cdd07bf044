# Animals photographed on 20 occasions in five years. The data are simulated.
# Beside this file: fixed_effects.yaml and hierarchical.yaml, the two models of Rankin et al. (2016);
# first_capture.yaml, MARK's form; and photo_identification/, a study with groups and a marked share.
model: robust_design

data:                        # paths are relative to this file
  histories: histories.inp   # a MARK file, a table with a history (or ch) column, or animal, period, occasion

formulas:                    # as in R, on the logit scale
  survival: ~ 1              # truth: 0.85
  emigration: ~ 1            # MARK's γ''; truth: 0.3
  staying_away: ~ 1          # MARK's γ'; truth: 0.4
  entry: ~ 0 + period
  detection: ~ 0 + survey    # try ~ period + recaptured, or ~ (1 | survey) + (1 | animal)

options:
  occasions: [4, 4, 5, 4, 3]   # in each period; or give MARK's time intervals as `intervals`
  conditioning: full_capture   # or first_capture, which has no entry
  movement: markov             # or random, which has no staying_away; or none, which has no emigration either
  recruitment: eigenvector     # or random, or one_step_back

# priors:                    # the defaults are weakly informative
#   survival_coef: logit_uniform(0.8, 1)

# Rates near 0 or 1 have long tails on the logit scale, which small steps follow best.
sampling: {chains: 4, warmup: 1000, draws: 2000, seed: 1}
