# The hierarchical model of Rankin et al. (2016, appendix 5.3), on simulated histories.
# Its priors were chosen for bottlenose dolphins. Survival is held above 0.8, and the summary will warn
# that these data come near that limit.
model: robust_design

data:
  histories: histories.inp

formulas:
  survival: ~ 1 + (1 | period)
  emigration: ~ 1 + (1 | period)
  staying_away: ~ 1 + (1 | period)
  entry: ~ 0 + period
  detection: ~ 1 + (1 | period) + (1 | survey) + (1 | animal)

options:
  occasions: [4, 4, 5, 4, 3]
  recruitment: eigenvector
  augmented_size: 1500

priors:
  survival_coef: logit_uniform(0.8, 1)
  survival_sd: half_t(13, 0.2)
  emigration_coef: normal(0, 1.55)
  emigration_sd: half_t(2, 0.3)
  staying_away_coef: normal(0, 1.1)
  staying_away_sd: half_t(4, 0.175)
  entry_coef: logit_beta(1, 1)
  detection_coef: normal(0, 1.55)
  detection_sd:
    period: half_t(2, 0.3)
    survey: half_t(2, 0.11)
    animal: half_t(2, 0.11)

sampling: {chains: 4, warmup: 1000, draws: 2000, seed: 1}
