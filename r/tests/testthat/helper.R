# Without the engine these tests are skipped, except in CI, where that would hide a fault.
needs_engine <- function() {
  if (!nzchar(Sys.getenv("CI"))) {
    skip_if(inherits(try(find_engine(), silent = TRUE), "try-error"), "mcmc-engine is not installed")
  }
}

HABITATS <- c("\u00e9tang", "\u68ee, \"old\"", "bog")

survey <- local({
  set.seed(1)
  n <- 90
  sites <- data.frame(
    elev = rnorm(n), habitat = factor(rep(HABITATS, length.out = n), HABITATS),
    zone = factor(rep(c(20, 3), each = n / 2), c(20, 3)), wet = runif(n) < 0.5
  )
  wind <- matrix(runif(3 * n, 0, 4), n)
  animals <- rpois(n, exp(1.5 + 0.5 * sites$elev + c(0, -0.8, 0.4)[sites$habitat]))
  y <- matrix(rbinom(3 * n, animals, plogis(1.2 - 0.3 * wind)), n)
  y[5, 2] <- wind[5, 2] <- NA
  list(y = y, wind = wind, sites = sites)
})

long_counts <- function() {
  data.frame(site = c(row(survey$y)), visit = c(col(survey$y)), count = c(survey$y), wind = c(survey$wind))
}

birds <- local({
  fit <- NULL
  function() {
    needs_engine()
    if (is.null(fit)) {
      fit <<- nmixture(list(count = survey$y, wind = survey$wind), survey$sites,
                       abundance = ~ elev + habitat, detection = ~ wind, seed = 1, quiet = TRUE)
    }
    fit
  }
})

# The frames of unmarked, by the slots that are read, so that its package need not be installed.
unmarked_frame <- function(kind, ...) {
  slots <- list(...)
  asS4(do.call(structure, c(list(list()), slots, list(class = kind))))
}
