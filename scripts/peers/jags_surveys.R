# N-mixture models with a protocol, terms or a community, in JAGS with N as a latent state.
# run_jags.R sources this in place of its own nmixture.R. It covers the shapes among the cases.
options <- config$options; counts <- table_of("counts"); units <- table_of("sites")
keys <- intersect(c("site", "period", "species"), names(counts))
if ("species" %in% keys) {
  species <- data.frame(species = sort(unique(counts$species)))
  counts <- merge(merge(table_of("visits"), species), counts, all.x = TRUE)
  counts$count[is.na(counts$count)] <- 0
  units <- merge(units, species)
}
if ("period" %in% keys) units <- merge(units, table_of("periods"))
units$unit <- seq_len(nrow(units))
counts <- merge(counts[!is.na(counts$count), ], units)
cell <- intersect(c("band", "pass", "seen_by"), names(counts))
counts <- counts[do.call(order, counts[c("unit", "visit", cell)]), ]
visits <- counts[!duplicated(counts[c("unit", "visit")]), ]
y <- matrix(counts$count, nrow(visits), byrow = TRUE); n <- rowSums(y); cells <- ncol(y)
total_of <- if (length(keys) > 1) as.integer(factor(units[[keys[2]]])) else rep(1, nrow(units))
data <- list(units = nrow(units), visits = nrow(visits), unit = visits$unit, n = n)
inits <- list(N = 1 + sapply(units$unit, function(u) max(0, n[visits$unit == u])))
code <- c()

# Adds the statements and data that define RATE[i], the linear predictor in each of these rows.
predictor <- function(rate, rows) {
  pieces <- attr(terms(as.formula(config$formulas[[rate]]), keep.order = TRUE), "term.labels")
  random <- grep("\\||^(gp|rw1|ar1)\\(", pieces, value = TRUE)
  X <- model.matrix(reformulate(c("1", setdiff(pieces, random))), rows)
  offset <- if (grepl("offset", config$formulas[[rate]])) log(rows$area) else numeric(nrow(rows))
  given <- list(X = X, offset = offset); sds <- 0; lines <- prior(paste0(rate, "_coef"), ncol(X))
  sum <- "RATE_offset[i] + inprod(RATE_X[i, ], RATE_coef)"
  for (term in random) {
    kind <- sub("\\(.*", "", term); sd <- sprintf("RATE_sd[%d]", sds + 1)
    if (kind == "gp") {
      given$d <- as.matrix(dist(rows[c("x", "y")])) * sqrt(12); given$zero <- numeric(nrow(rows))
      lines <- c(lines, prior(paste0(rate, "_range")), "RATE_w ~ dmnorm.vcov(RATE_zero, RATE_K)",
        sprintf("for (a in 1:units) { for (b in 1:units) {
          RATE_K[a, b] <- %s^2 * (1 + RATE_d[a, b] / RATE_range) * exp(-RATE_d[a, b] / RATE_range) } }", sd))
      sum <- paste(sum, "+ RATE_w[i]"); sds <- sds + 1
    } else if (kind %in% c("rw1", "ar1")) {
      given$time <- as.integer(factor(rows$period)); given$times <- max(given$time)
      lines <- c(lines, if (kind == "rw1") c("RATE_walk[1] <- 0", "RATE_path <- RATE_walk - mean(RATE_walk)",
          sprintf("for (t in 2:RATE_times) { RATE_walk[t] ~ dnorm(RATE_walk[t - 1], %s^-2) }", sd))
        else c(prior(paste0(rate, "_autocorrelation")), sprintf("RATE_path[1] ~ dnorm(0, %s^-2)", sd),
          sprintf("for (t in 2:RATE_times) {
            RATE_path[t] ~ dnorm(RATE_autocorrelation * RATE_path[t - 1], %s^-2 / (1 - RATE_autocorrelation^2)) }", sd)))
      sum <- paste(sum, "+ RATE_path[RATE_time[i]]"); sds <- sds + 1
    } else {
      sides <- trimws(strsplit(term, "\\|+")[[1]])
      given$level <- as.integer(factor(rows[[sides[2]]])); given$levels <- max(given$level)
      if (grepl("||", term, fixed = TRUE)) {  # every coefficient varies, so centre the effects on them
        lines <- c(lines, sprintf("for (l in 1:RATE_levels) { for (k in 1:%d) {
          RATE_b[l, k] ~ dnorm(RATE_coef[k], RATE_sd[k]^-2) } }", ncol(X)))
        sum <- "RATE_offset[i] + inprod(RATE_X[i, ], RATE_b[RATE_level[i], ])"; sds <- ncol(X)
      } else {  # lkj(2) on two terms is Beta(2, 2) on (-1, 1)
        given$Z <- model.matrix(reformulate(sides[1]), rows); slope_sd <- sprintf("RATE_sd[%d]", sds + 2)
        lines <- c(lines, "RATE_r ~ dbeta(2, 2)", "RATE_correlation <- 2 * RATE_r - 1",
          sprintf("for (l in 1:RATE_levels) { RATE_b[l, 1] ~ dnorm(0, %1$s^-2)
            RATE_b[l, 2] ~ dnorm(RATE_correlation * %2$s / %1$s * RATE_b[l, 1], %2$s^-2 / (1 - RATE_correlation^2)) }", sd, slope_sd))
        sum <- paste(sum, "+ inprod(RATE_Z[i, ], RATE_b[RATE_level[i], ])"); sds <- sds + 2
      }
    }
  }
  if (sds) lines <- c(lines, prior(paste0(rate, "_sd"), sds))
  code <<- c(code, gsub("RATE", rate, c(lines, sprintf("for (i in 1:%d) { RATE[i] <- %s }", nrow(rows), sum))))
  data <<- c(data, setNames(given, paste0(rate, "_", names(given))))
  inits[[paste0(rate, "_coef")]] <<- numeric(ncol(X))
}

predictor("abundance", units)
inits$abundance_coef[1] <- log(mean(n) + 1) - mean(data$abundance_offset)
rows <- nrow(visits)  # of pi, the chance of each cell
if (!is.null(options$distance)) {
  breaks <- options$distance$breaks; data$breaks <- breaks; w <- max(breaks)
  if (config$formulas$distance_scale == "~ 1") rows <- 1
  predictor("distance_scale", visits[seq_len(rows), ]); inits$distance_scale_coef[1] <- log(w / 2)
  if (options$distance$key == "half_normal") {
    chances <- sprintf("s2[v] <- 2 * exp(2 * distance_scale[v])
      for (c in 1:cells) { pi[v, c] <- s2[v] * (exp(-breaks[c]^2 / s2[v]) - exp(-breaks[c + 1]^2 / s2[v])) / %g }", w^2)
  } else {  # by the midpoint rule, at ten distances in each band
    predictor("distance_shape", visits[1, ]); data$breaks <- NULL
    data$r <- head(breaks, -1) + outer(diff(breaks), (1:10 - 0.5) / 10); data$mass <- 2 * data$r * diff(breaks) / 10 / w^2
    chances <- "for (c in 1:cells) {
      for (j in 1:10) { g[v, c, j] <- 1 - exp(-pow(r[c, j] / exp(distance_scale[v]), -exp(distance_shape[1]))) }
      pi[v, c] <- inprod(mass[c, ], g[v, c, ]) }"
  }
} else if (!is.null(options$double_observer)) {
  predictor("detection", rbind(cbind(visits, observer = 0), cbind(visits, observer = 1)))
  chances <- "a[v] <- ilogit(detection[v])\n b[v] <- ilogit(detection[visits + v])
    pi[v, 1] <- a[v] * (1 - b[v])\n pi[v, 2] <- b[v] * (1 - a[v])\n pi[v, 3] <- a[v] * b[v]"
} else {
  predictor("detection", visits)
  chances <- paste("pi[v, 1] <- ilogit(detection[v])",
                   if (cells > 1) "\n for (c in 2:cells) { pi[v, c] <- pi[v, c - 1] * (1 - pi[v, 1]) }")
}
row <- function(visit) if (rows == 1) "1" else visit
present <- if (is.null(config$formulas$availability)) "" else { predictor("availability", visits); " * ilogit(availability[v])" }
if (cells > 1) {
  data <- c(data, list(cells = cells, y = y[n > 0, ], seen = which(n > 0), seen_n = n[n > 0]))
  code <- c(code, sprintf("for (k in 1:length(seen)) { y[k, ] ~ dmulti(pi[%s, ], seen_n[k]) }", row("seen[k]")))
}
# JAGS 4.3's conjugate sampler fails on a negative binomial N that is counted once, and max() turns it off.
animals <- if (is.null(options$mixture)) "N[unit[v]]" else "max(N[unit[v]], 0)"
recorded <- if (cells > 1) sprintf("sum(pi[%s, ])", row("v")) else "pi[v, 1]"
code <- c(code, sprintf("for (v in 1:%d) { %s }", rows, chances),
  sprintf("for (v in 1:visits) { n[v] ~ dbin(%s%s, %s) }", recorded, present, animals),
  if (is.null(options$mixture)) "for (u in 1:units) { N[u] ~ dpois(exp(abundance[u])) }"
  else c(prior("dispersion"), "for (u in 1:units) { N[u] ~ dnegbin(dispersion / (dispersion + exp(abundance[u])), max(dispersion, 1e-6)) }"),
  "for (j in 1:length(members[, 1])) { total_abundance[j] <- sum(N[members[j, ]]) }")
data$members <- do.call(rbind, split(units$unit, total_of))
monitor <- c(names(config$priors), "total_abundance")
