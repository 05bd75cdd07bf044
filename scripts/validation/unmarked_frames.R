# Holds the R package's reading of each kind of unmarkedFrame to unmarked itself, by the maximum of the
# likelihood on simulated data with covariates. Needs both packages, and mcmc-engine.
#
#   Rscript scripts/validation/unmarked_frames.R [KIND...]

suppressMessages(library(unmarked))
library(mcmcengine)

TOLERANCE <- 0.01
SITES <- 60
BREAKS <- c(0, 20, 40, 60)

set.seed(1)
site <- data.frame(elev = rnorm(SITES), habitat = factor(rep(c("wood", "bog"), SITES / 2), c("wood", "bog")))
lengths <- runif(SITES, 200, 600)
noise <- function(columns) matrix(rnorm(SITES * columns), SITES)
closed <- function(periods) matrix(rpois(SITES, exp(1.5 + 0.4 * site$elev)), SITES, periods)
open <- function(periods) {
  animals <- closed(periods)
  for (t in 2:periods) animals[, t] <- rbinom(SITES, animals[, t - 1], 0.6) + rpois(SITES, 1.5)
  animals
}
# Each period's animals, sorted into cells with these chances.
observe <- function(animals, chances) {
  t(apply(animals, 1, function(row) sapply(row, function(n) rmultinom(1, n, c(chances, 1 - sum(chances)))[seq_along(chances)])))
}
visits <- function(animals, each) {
  y <- matrix(rbinom(length(animals) * each, animals[, rep(seq_len(ncol(animals)), each = each)], 0.6), SITES)
  y[3, 2] <- NA
  y
}
available <- function(periods) matrix(rbinom(SITES * periods, closed(periods), 0.7), SITES)
REMOVAL <- c(0.5, 0.25, 0.125)
BANDS <- c(0.3, 0.2, 0.08)
RINGS <- c(0.1, 0.22, 0.16)

# Each gives the frame, unmarked's fit, and our function with its formulas.
multinomial <- function(type, chances, columns) {
  frame <- unmarkedFrameMPois(observe(closed(1), chances), site, list(wind = noise(columns)), type = type)
  list(frame, multinomPois(~ wind ~ elev, frame), nmixture, abundance = ~ elev, detection = ~ wind)
}
CASES <- list(
  PCount = function() {
    frame <- unmarkedFramePCount(visits(closed(1), 3), site, list(wind = noise(3)))
    list(frame, pcount(~ wind ~ elev + habitat, frame, K = 80), nmixture, abundance = ~ elev + habitat, detection = ~ wind)
  },
  removal = function() multinomial("removal", REMOVAL, 3),
  double = function() multinomial("double", c(0.3, 0.15, 0.35), 2),
  depDouble = function() multinomial("depDouble", c(0.6, 0.24), 2),
  DS = function() {
    frame <- unmarkedFrameDS(observe(closed(1), BANDS), site, BREAKS, lengths, "line", "m")
    list(frame, distsamp(~ habitat ~ elev, frame), nmixture, abundance = ~ elev, distance_scale = ~ habitat)
  },
  GMM = function() {
    frame <- unmarkedFrameGMM(observe(available(2), REMOVAL), site, list(wind = noise(6)), 2, list(day = noise(2)), "removal")
    list(frame, gmultmix(~ elev, ~ day, ~ wind, frame, K = 80), nmixture,
         abundance = ~ elev, availability = ~ day, detection = ~ wind)
  },
  GDS = function() {
    frame <- unmarkedFrameGDS(observe(available(3), RINGS), site, 3, list(day = noise(3)), BREAKS, "point", "m")
    list(frame, gdistsamp(~ elev, ~ 1, ~ day, frame, K = 100), nmixture, abundance = ~ elev, distance_scale = ~ day)
  },
  GDR = function() {
    joint <- array(observe(closed(1), c(outer(RINGS, REMOVAL))), c(SITES, 3, 3))
    frame <- unmarkedFrameGDR(apply(joint, 1:2, sum), apply(joint, c(1, 3), sum), 1, site,
                              data.frame(wind = rnorm(3 * SITES)), dist.breaks = BREAKS, unitsIn = "m")
    list(frame, gdistremoval(~ elev, ~ 1, ~ wind, ~ 1, frame, K = 100), nmixture, abundance = ~ elev, detection = ~ wind)
  },
  PCO = function() {
    frame <- unmarkedFramePCO(visits(open(3), 2), site, list(wind = noise(6)), list(snow = noise(3)), 3)
    list(frame, pcountOpen(~ elev, ~ 1, ~ snow, ~ wind, frame, K = 35, se = FALSE), open_nmixture,
         abundance = ~ elev, survival = ~ snow, detection = ~ wind)
  },
  # Detection is constant: with a covariate, unmarked 1.5.1's multmixOpen departed from a direct sum over states.
  MMO = function() {
    frame <- unmarkedFrameMMO(observe(open(3), REMOVAL), site, NULL, list(snow = noise(3)), 3, "removal")
    list(frame, multmixOpen(~ elev, ~ 1, ~ snow, ~ 1, frame, K = 35, se = FALSE), open_nmixture,
         abundance = ~ elev, survival = ~ snow)
  },
  DSO = function() {
    frame <- unmarkedFrameDSO(observe(open(3), BANDS), site, list(snow = noise(3)), 3, dist.breaks = BREAKS,
                              tlength = rep(300, SITES), survey = "line", unitsIn = "m")
    fit <- distsampOpen(~ elev, ~ 1, ~ snow, ~ 1, frame, K = 35, se = FALSE, starts = c(1.5, 0, 0.4, 0.4, 0, 3.4))
    list(frame, fit, open_nmixture, abundance = ~ elev, survival = ~ snow)
  }
)

# unmarked leaves the factorials of the counts out of these. For GDR the two likelihoods are of different
# summaries of the data, so the slopes are compared.
WITHOUT_FACTORIALS <- c("GMM", "GDS", "MMO", "DSO")

chosen <- commandArgs(trailingOnly = TRUE)
gaps <- vapply(if (length(chosen)) chosen else names(CASES), function(kind) {
  set.seed(match(kind, names(CASES)))
  case <- suppressWarnings(CASES[[kind]]())
  ours <- suppressWarnings(do.call(case[[3]], c(case[1], case[-(1:3)], method = "mle", quiet = TRUE)))
  theirs <- -case[[2]]@negLogLike
  if (kind %in% WITHOUT_FACTORIALS) theirs <- theirs - sum(lfactorial(getY(case[[1]])))
  gap <- abs(c(logLik(ours)) - theirs)
  if (kind == "GDR") {
    slopes <- coef(ours)[c("abundance_coef[elev]", "detection_coef[wind]")]
    gap <- max(abs(slopes - unmarked::coef(case[[2]])[c("lambda(elev)", "rem(wind)")]))
  }
  cat(sprintf("%-10s ours %.4f, unmarked %.4f, gap %.4f\n", kind, c(logLik(ours)), theirs, gap))
  gap
}, 0)
quit(status = as.integer(!isTRUE(all(gaps < TOLERANCE))))
