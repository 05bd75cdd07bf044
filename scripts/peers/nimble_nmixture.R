# The mallard case in NIMBLE: N summed out by recurrence, and one adaptive block for all coefficients.
# Usage: Rscript nimble_nmixture.R CASE_DIR DRAWS OUT_DIR. Compiling and the draws of N are not timed.
suppressMessages(library(nimble))
args <- commandArgs(TRUE)
counts <- na.omit(read.csv(file.path(args[1], "counts.csv")))
sites <- read.csv(file.path(args[1], "sites.csv"))
X <- model.matrix(~ length + elev + forest, sites)
W <- model.matrix(~ ivel + date + I(date^2), counts)
last <- cumsum(tabulate(match(counts$site, sites$site), nrow(sites)))

dcounts <- nimbleFunction(run = function(x = double(1), log_rate = double(1), logit_p = double(1), last = double(1), log = integer(0)) {
  returnType(double(0))
  total <- 0
  first <- 1
  for (i in 1:length(last)) {
    if (last[i] >= first) {
      n <- max(x[first:last[i]])
      unseen <- 1
      for (j in first:last[i]) {
        unseen <- unseen / (1 + exp(logit_p[j]))
        if (n > 0) total <- total + x[j] * logit_p[j] + lgamma(n + 1) - lgamma(n - x[j] + 1)
      }
      rate <- exp(log_rate[i])
      if (n == 0) {
        total <- total + rate * (unseen - 1)
      } else {
        total <- total - rate + n * log(rate * unseen) - lgamma(n + 1)
        term <- 1
        terms <- 1
        while (term > 1e-12 * terms) {
          n <- n + 1
          term <- term * rate * unseen / n
          for (j in first:last[i]) term <- term * n / (n - x[j])
          terms <- terms + term
        }
        total <- total + log(terms)
      }
    }
    first <- last[i] + 1
  }
  return(total)
})

code <- nimbleCode({
  for (k in 1:4) {
    abundance_coef[k] ~ dnorm(0, sd = 5)
    detection_coef[k] ~ dnorm(0, sd = 1.5)
  }
  log_rate[1:S] <- (X[1:S, 1:4] %*% abundance_coef[1:4])[, 1]
  logit_p[1:n] <- (W[1:n, 1:4] %*% detection_coef[1:4])[, 1]
  y[1:n] ~ dcounts(log_rate[1:S], logit_p[1:n], last[1:S])
})
model <- nimbleModel(code, list(S = nrow(X), n = nrow(W), last = last), list(y = counts$count, X = X, W = W),
                     list(abundance_coef = c(-2, 0, 0, 0), detection_coef = numeric(4)))
coefficients <- c("abundance_coef", "detection_coef")
setup <- configureMCMC(model, nodes = NULL, monitors = coefficients)
setup$addSampler(coefficients, "RW_block", control = list(scale = 0.1))
sampler <- compileNimble(model, buildMCMC(setup))[[2]]

thin <- 25
set.seed(1)
seconds <- system.time(sampler$run((1000 + as.integer(args[2])) * thin, nburnin = 1000 * thin, thin = thin, progressBar = FALSE))
write.csv(as.matrix(sampler$mvSamples), file.path(args[3], "draws.csv"), row.names = FALSE)
cat(sum(seconds[1:2]), "\n", file = file.path(args[3], "cpu_seconds.txt"))
