# Draws as an array, and as the packages posterior and coda hold them.

NUMBERS_AT_ONCE <- 2e6

draws <- function(fit, variables = NULL) {
  exported(fit, variables)$values
}

# The engine's answer, with the array as `values`.
exported <- function(fit, variables) {
  file <- tempfile("draws-", fileext = ".npy")
  on.exit(unlink(file))
  answer <- call_engine(c("export", run_file(fit), variables, "--output", file), warn = FALSE)
  answer$values <- read_draws(file, as.character(answer$quantities))
  answer
}

# The file is NumPy's: a header, and then (chain, draw, quantity) with the last running fastest.
read_draws <- function(file, quantities) {
  connection <- file(file, "rb")
  on.exit(close(connection))
  readBin(connection, "raw", 8)
  header <- readBin(connection, "raw", readBin(connection, "integer", size = 2, signed = FALSE, endian = "little"))
  shape <- as.numeric(strsplit(sub(".*\\((.*)\\).*", "\\1", rawToChar(header)), ",")[[1]])
  values <- array(NA_real_, shape[c(2, 1, 3)], list(iteration = NULL, chain = NULL, variable = quantities))
  # In blocks, so that a large variable is held only once.
  step <- max(1, NUMBERS_AT_ONCE %/% max(1, shape[3]))
  for (chain in seq_len(shape[1])) {
    for (first in seq(1, shape[2], by = step)) {
      rows <- first:min(first + step - 1, shape[2])
      block <- readBin(connection, "double", length(rows) * shape[3], endian = "little")
      values[rows, chain, ] <- matrix(block, length(rows), byrow = TRUE)
    }
  }
  values
}

as_draws_array.mcmcengine_fit <- function(x, variables = NULL, ...) {
  posterior::as_draws_array(draws(x, variables))
}

as_draws.mcmcengine_fit <- as_draws_array.mcmcengine_fit

as_draws_df.mcmcengine_fit <- function(x, variables = NULL, ...) {
  posterior::as_draws_df(as_draws_array.mcmcengine_fit(x, variables))
}

as_draws_list.mcmcengine_fit <- function(x, variables = NULL, ...) {
  posterior::as_draws_list(as_draws_array.mcmcengine_fit(x, variables))
}

as_draws_matrix.mcmcengine_fit <- function(x, variables = NULL, ...) {
  posterior::as_draws_matrix(as_draws_array.mcmcengine_fit(x, variables))
}

# Built from the axes, since posterior would cut a label such as "bs(x, df = 3)[1]" at its comma.
as_draws_rvars.mcmcengine_fit <- function(x, variables = NULL, ...) {
  answer <- exported(x, variables)
  values <- answer$values
  sizes <- vapply(answer$axes, function(axes) prod(lengths(axes)), 0)
  rvars <- Map(function(axes, size, last) {
    labels <- rev(lapply(axes, as.character))
    own <- array(values[, , last - size + seq_len(size)], c(dim(values)[1:2], lengths(labels)),
                 c(list(NULL, NULL), labels))
    posterior::rvar(aperm(own, c(1, 2, 2 + rev(seq_along(labels)))), with_chains = TRUE)
  }, answer$axes, sizes, cumsum(sizes))
  posterior::as_draws_rvars(rvars)
}

as.mcmc.list.mcmcengine_fit <- function(x, variables = NULL, ...) {
  answer <- exported(x, variables)
  values <- answer$values
  thin <- x$config$sampling$thin * answer$stride
  coda::mcmc.list(lapply(seq_len(ncol(values)), function(chain) {
    coda::mcmc(matrix(values[, chain, ], nrow(values), dimnames = list(NULL, dimnames(values)$variable)), thin = thin)
  }))
}
