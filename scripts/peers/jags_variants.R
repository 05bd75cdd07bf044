# JAGS programs for three studies that have default priors. run_jags.R sources this, with `peers` as the shared folder.
if (config$model == "open_nmixture") {  # removal passes, after which the animals are put back
  counts <- table_of("counts")
  y <- tapply(counts$count, counts[c("site", "period", "pass")], sum)
  before <- aperm(apply(replace(y, is.na(y), 0), 1:2, cumsum), c(2, 3, 1)) - replace(y, is.na(y), 0)
  config$priors <- list(abundance_coef = "normal(0, 5)", recruitment_coef = "normal(0, 5)",
                        survival_coef = "normal(0, 1.5)", detection_coef = "normal(0, 1.5)")
  code <- c(sapply(names(config$priors), prior, size = 1),
    "for (i in 1:sites) { N[i, 1] ~ dpois(exp(abundance_coef[1]))
      for (t in 2:periods) { survivors[i, t - 1] ~ dbin(ilogit(survival_coef[1]), N[i, t - 1])
        recruits[i, t - 1] ~ dpois(exp(recruitment_coef[1]))
        N[i, t] <- survivors[i, t - 1] + recruits[i, t - 1] }
      for (t in 1:periods) { for (k in 1:passes) { y[i, t, k] ~ dbin(ilogit(detection_coef[1]), N[i, t] - before[i, t, k]) } } }
    for (t in 1:periods) { total_abundance[t] <- sum(N[, t]) }")
  data <- list(y = y, before = before, sites = dim(y)[1], periods = dim(y)[2], passes = dim(y)[3])
  caught <- apply(y, 1:2, sum, na.rm = TRUE) + 2
  inits <- list(N = cbind(caught[, 1], NA * caught[, -1]), survivors = 1 + 0 * caught[, -1], recruits = caught[, -1] - 1)
  monitor <- c(names(config$priors), "total_abundance")
} else if (config$model == "trend_nmixture") {
  config$options <- list(period_effects = FALSE, forecast = 0)
  config$priors <- list(initial_rate = "gamma(0.5, 0.00001)", growth = "normal(1, 0.5)", detection_coef = "normal(0, 1.5)")
  source(file.path(peers, "trend_nmixture.R"))
} else {  # yearlings and breeders
  config$options$life_cycle <- list(stages = c("yearling", "breeder"), counted = "breeder",
    moves = list(list(from = "yearling", to = "breeder", chance = "survival[1]"), list(from = "breeder", to = "breeder", chance = "survival[1]")),
    births = list(list(from = "breeder", to = "yearling", mean = "productivity / 2 * survival[0]")))
  config$priors <- list(survival_coef = "normal(0, 1.5)", survival_sd = "half_normal(1)", reporting_coef = c("normal(-2, 2)", "normal(0, 1.24)"),
    productivity_coef = "normal(0.5, 1.5)", productivity_sd = "half_normal(1)", initial_rate = c("gamma(1, 0.021)", "lognormal(4, 3)"))
  source(file.path(peers, "life_cycle.R"))
  inits$initial_rate <- c(15, 45)
}
