# Eight species counted three times at each of 60 plots. The data are simulated.
model: nmixture

data:
  counts: counts.csv   # site, visit, species, count; a species without a row was not seen
  visits: visits.csv   # every survey that was made
  sites: sites.csv

formulas:
  # truth: means of 0.3 and 0.3, with sds of 0.8 and 0.4 among the species, and loadings with an sd of 0.5
  abundance: ~ scale(cover) + (1 + scale(cover) || species) + latent(site, rank = 1)
  detection: ~ 1 + (1 | species)   # truth: a mean of 0, with an sd of 0.5

options:
  community: species

sampling: {chains: 4, warmup: 500, draws: 1000, seed: 1}
