# A function for each model. Each gathers its arguments into a config, which the engine checks.

nmixture <- function(counts, sites = NULL, ...) {
  fit_model("nmixture", counts = counts, sites = sites, ...)
}

open_nmixture <- function(counts, sites = NULL, ...) {
  fit_model("open_nmixture", counts = counts, sites = sites, ...)
}

known_fate_nmixture <- function(counts, fates, ...) {
  fit_model("known_fate_nmixture", counts = counts, fates = fates, ...)
}

trend_nmixture <- function(counts, ...) {
  fit_model("trend_nmixture", counts = counts, ...)
}

cjs <- function(histories, ...) {
  fit_model("cjs", histories = histories, ...)
}

jolly_seber <- function(histories, ...) {
  fit_model("jolly_seber", histories = histories, ...)
}

closed_captures <- function(histories, ...) {
  fit_model("closed_captures", histories = histories, ...)
}

robust_design <- function(histories, ...) {
  fit_model("robust_design", histories = histories, ...)
}

integrated <- function(...) {
  fit_model("integrated", ...)
}

spatiotemporal <- function(counts, cells, ...) {
  fit_model("spatiotemporal", counts = counts, cells = cells, ...)
}

# `.model` has its dot so that an option such as `m` or `mode` cannot match it.
fit_model <- function(.model, ..., data = list(), formulas = list(), options = list(), priors = list(),
                      chains = NULL, warmup = NULL, draws = NULL, thin = NULL, seed = NULL, sampling = list(),
                      method = c("mcmc", "mle", "check"), output = NULL, overwrite = FALSE, threads = NULL,
                      quiet = FALSE) {
  method <- match.arg(method)
  config <- sort_arguments(list(...), list(model = .model, data = data, formulas = formulas, options = options))
  config <- from_rmark(from_unmarked(config))
  config$data <- with_sites_by_row(config$data, if (.model == "trend_nmixture") "period" else "site")
  config$priors <- priors
  given <- list(chains = chains, warmup = warmup, draws = draws, thin = thin, seed = seed)
  config$sampling <- utils::modifyList(sampling, without_nulls(given))
  # Drawn here, so that set.seed() makes a fit repeatable.
  if (is.null(config$sampling$seed)) config$sampling$seed <- sample.int(.Machine$integer.max, 1)

  folder <- tempfile("tables-")
  dir.create(folder)
  on.exit(unlink(folder, recursive = TRUE))
  covariates <- as_utf8(as.character(unlist(lapply(config$formulas, names_in_formula))))
  config$data <- Map(data_entry, config$data, names(config$data), folder, list(covariates))
  write_utf8(config_text(Filter(length, config)), file.path(folder, "from-r.yaml"))
  if (is.null(output)) output <- tempfile(paste0(.model, "-"), fileext = ".h5")
  carry_out(method, "from-r.yaml", output, overwrite, threads, quiet, folder)
}

run_config <- function(config, output = NULL, settings = list(), method = c("mcmc", "mle", "check"),
                       overwrite = FALSE, threads = NULL, quiet = FALSE) {
  method <- match.arg(method)
  if (!is_string(config)) fail("bad_usage", "`config` must be the path of a YAML file.")
  if (length(settings) && (is.null(names(settings)) || !all(nzchar(names(settings))))) {
    fail("bad_usage", "Name each of the settings by its key, as in list(sampling.draws = 4000).")
  }
  assignments <- sprintf("%s=%s", names(settings), vapply(settings, config_text, ""))
  words <- c(absolute(config), as_flags(list(set = assignments)))
  carry_out(method, words, output, overwrite, threads, quiet)
}

carry_out <- function(method, words, output, overwrite, threads, quiet, folder = NULL) {
  if (method == "check") {
    return(call_engine(c("check", words), quiet, folder))
  }
  if (method == "mle") {
    return(new_mle(call_engine(c("mle", words), quiet, folder)))
  }
  if (!is.null(output)) output <- absolute(output)
  flags <- as_flags(list(output = output, overwrite = overwrite, threads = threads))
  new_fit(call_engine(c("run", words, flags), quiet, folder, saves = output))
}

# A formula is a rate's, a table is data, and all else is an option. One name may be used for two of them.
sort_arguments <- function(arguments, config) {
  if (length(arguments) && (is.null(names(arguments)) || !all(nzchar(names(arguments))))) {
    fail("bad_usage", "Name each formula, table and option, as in detection = ~ wind.")
  }
  arguments <- without_nulls(arguments)
  for (place in seq_along(arguments)) {
    name <- names(arguments)[place]
    value <- arguments[[place]]
    section <- if (is_table(value, name)) "data" else if (inherits(value, "formula")) "formulas" else "options"
    if (name %in% names(config[[section]])) fail("bad_usage", "`", name, "` is given twice. Keep one.")
    config[[section]][[name]] <- value
  }
  config
}

TABLE_FILES <- "\\.(csv|tsv|txt|inp|xlsx?|ods|rds|parquet|gz|gpkg|shp|geojson|tiff?)$"

is_table <- function(x, name) {
  name %in% c("counts", "histories") || isS4(x) || is.data.frame(x) || is.matrix(x) || is_entry(x) ||
    (is_string(x) && grepl(TABLE_FILES, x, ignore.case = TRUE))
}

without_nulls <- function(items) {
  items[!vapply(items, is.null, NA)]
}

names_in_formula <- function(formula) {
  if (is.character(formula)) formula <- tryCatch(str2lang(formula), error = function(error) NULL)
  all.vars(formula)
}

# JSON is YAML too.
config_text <- function(value) {
  as.character(jsonlite::toJSON(as_plain(value), auto_unbox = TRUE, digits = NA, null = "null", na = "null"))
}

formula_text <- function(formula) {
  # In the C locale, deparse() would write text beyond ASCII as escapes.
  if (is_c_locale()) {
    on.exit(Sys.setlocale("LC_CTYPE", "C"))
    for (locale in c("en_US.UTF-8", "C.UTF-8")) suppressWarnings(Sys.setlocale("LC_CTYPE", locale))
  }
  as_utf8(paste(trimws(deparse(formula, width.cutoff = 500L)), collapse = " "))
}

as_plain <- function(value) {
  if (inherits(value, "formula")) {
    return(formula_text(value))
  }
  # A named vector is a mapping, as in columns = c(site = "Plot").
  if (is.list(value) || !is.null(names(value))) {
    items <- lapply(value, as_plain)
    return(if (is.null(names(items))) items else stats::setNames(items, as_utf8(names(items))))
  }
  if (is.character(value) || is.factor(value)) as_text(value) else value
}
