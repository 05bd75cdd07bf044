# Birds counted three times at each of 80 plots. The data are simulated, from 219 birds in all.
model: nmixture

data:                  # paths are relative to this file
  counts: counts.csv   # site, visit, count (empty for a missed visit), and covariates of the visit
  sites: sites.csv     # site, and covariates of the site

formulas:              # as in R; abundance is on the log scale, detection on the logit scale
  abundance: ~ scale(elevation) + I(scale(elevation)^2) + habitat   # truth: 1.5, -0.5, -0.3, -0.6
  detection: ~ wind                                                 # truth: 1, -0.3

options:
  mixture: poisson     # or negative_binomial, or zero_inflated_poisson

# priors:              # the defaults are weakly informative
#   detection_coef: normal(0, 1.5)

sampling: {chains: 4, warmup: 1000, draws: 1000, seed: 1}
