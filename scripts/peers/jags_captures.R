# Capture histories in JAGS, with each animal's states latent. run_jags.R sources this for cjs and closed_captures.
table <- read.csv(file.path(case, config$data$histories), colClasses = c(history = "character"))
marks <- do.call(rbind, strsplit(rep(table$history, if (is.null(table$frequency)) 1 else table$frequency), ""))
states <- if (is.null(config$options$states)) "1" else config$options$states
y <- matrix(match(marks, states, nomatch = 0), nrow(marks)); K <- length(states); occasions <- ncol(y)
monitor <- names(config$priors)

if (config$model == "closed_captures") {  # by data augmentation
  M <- 8 * nrow(y)
  code <- c(prior("detection_coef", 1), prior("detection_sd", 1), "psi ~ dbeta(0.001, 1)", "abundance <- sum(z)",
    "for (i in 1:M) { z[i] ~ dbern(psi)\n eta[i] ~ dnorm(detection_coef[1], detection_sd[1]^-2)
      caught[i] ~ dbin(z[i] * ilogit(eta[i]), occasions) }")
  data <- list(M = M, occasions = occasions, caught = c(rowSums(y), numeric(M - nrow(y))), z = c(rep(1, nrow(y)), rep(NA, M - nrow(y))))
  inits <- list(psi = 0.3, detection_sd = 0.5); monitor <- c(monitor, "abundance")
} else {
  first <- max.col(y > 0, "first"); y <- y[first < occasions, , drop = FALSE]; first <- first[first < occasions]
  last <- max.col(y > 0, "last"); between <- col(y) > first & col(y) < last
  data <- list(animals = nrow(y), occasions = occasions, first = first, y = y)
  each <- "for (i in 1:animals) { for (t in (first[i] + 1):occasions) { %s } }"
  if (K == 1) {
    X <- design("survival", head(table_of("periods"), -1))
    code <- c(prior("survival_coef", ncol(X)), prior("recapture_coef", 1), "for (t in 2:occasions) { phi[t - 1] <- ilogit(inprod(X[t - 1, ], survival_coef)) }",
      sprintf(each, "z[i, t] ~ dbern(z[i, t - 1] * phi[t - 1])\n y[i, t] ~ dbern(z[i, t] * ilogit(recapture_coef[1]))"))
    data$X <- X; data$z <- ifelse(y > 0 | between, 1, NA); inits <- list()
  } else {  # state K + 1 is dead, and as an observation it is not seen
    moves <- matrix(K * (K - 1) + 1, K, K); moves[row(moves) != col(moves)] <- seq_len(K * (K - 1))
    code <- c(prior("survival_coef", K), prior("recapture_coef", K), prior("transition_coef", K * (K - 1)),
      "for (m in 1:(K * (K - 1))) { odds[m] <- exp(transition_coef[m]) }
      odds[K * (K - 1) + 1] <- 1
      for (a in 1:K) { for (b in 1:K) { weight[a, b] <- odds[moves[a, b]]
          step[a, b] <- ilogit(survival_coef[a]) * weight[a, b] / sum(weight[a, ])
          seen[a, b] <- equals(a, b) * ilogit(recapture_coef[a]) }
        step[a, K + 1] <- 1 - ilogit(survival_coef[a])\n seen[a, K + 1] <- 1 - ilogit(recapture_coef[a]) }
      for (b in 1:(K + 1)) { step[K + 1, b] <- equals(b, K + 1)\n seen[K + 1, b] <- equals(b, K + 1) }",
      sprintf(each, "z[i, t] ~ dcat(step[z[i, t - 1], ])\n y[i, t] ~ dcat(seen[z[i, t], ])"))
    data <- modifyList(data, list(K = K, moves = t(moves), z = ifelse(y > 0, y, NA), y = ifelse(y > 0, y, K + 1)))
    inits <- list(z = ifelse(y == 0 & col(y) > first, 1, NA))
  }
}
