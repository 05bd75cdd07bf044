# The fixed-effects model of Rankin et al. (2016), on simulated histories.
model: robust_design

data:
  histories: histories.inp

formulas:
  survival: ~ 1
  emigration: ~ 0 + period
  staying_away: ~ 1
  entry: ~ 0 + period
  detection: ~ 0 + survey

options:
  occasions: [4, 4, 5, 4, 3]
  recruitment: eigenvector
  augmented_size: 1500

priors:                      # logit_beta(a, b) gives the probability itself a Beta(a, b) prior
  survival_coef: logit_beta(1, 1)
  emigration_coef: logit_beta(1, 1)
  staying_away_coef: logit_beta(1.2, 1.2)
  entry_coef: logit_beta(1, 1)
  detection_coef: logit_beta(detection_a, detection_b)   # each period has its own a and b
  detection_a: gamma(3, 2)
  detection_b: gamma(3, 2)

sampling: {chains: 4, warmup: 1000, draws: 2000, seed: 1}
