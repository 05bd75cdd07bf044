# R's other ways of holding data: matrices whose rows go together by position, and RMark's lists.

# A matrix has a cell for every survey, so the engine need not suspect that its zeros were left out.
WITH_ALL_ZEROS <- list(absent_rows = "missing")

# A column `site` of the covariates if it tells the rows apart, else the row names, else their numbers.
site_labels <- function(y, covariates = NULL) {
  own <- covariates[tolower(names(covariates)) == "site"]
  for (labels in list(if (length(own)) own[[1]], rownames(y))) {
    if (length(labels) == nrow(y) && !anyNA(labels) && !anyDuplicated(labels)) {
      return(labels)
    }
  }
  seq_len(nrow(y))
}

has_site <- function(table) {
  "site" %in% tolower(colnames(table))
}

has_row_names <- function(table) {
  if (is.data.frame(table)) .row_names_info(table) > 0 else !is.null(rownames(table))
}

# Counts with a row for each site and no column `site` go with the rows of `sites`, as in unmarked.
# `key` is what a row is: a period, in the model of a single population.
with_sites_by_row <- function(data, key = "site") {
  entry <- if (is_entry(data[["counts"]])) data[["counts"]] else table_entry(data[["counts"]])
  counts <- entry$table
  sites <- data[["sites"]]
  is_long <- is.data.frame(counts) && "count" %in% tolower(c(names(counts), names(entry$keys$columns)))
  if (!is.list(counts) && !is.matrix(counts) || is_long || has_site(counts) ||
      any(c("site", "cell") %in% c(names(entry$keys$columns), tolower(colnames(counts))))) {
    return(data)
  }
  if (is.data.frame(counts) && is.null(sites)) {
    return(data)
  }
  first <- if (is.list(counts) && !is.data.frame(counts)) counts[[1]] else counts
  if (!is.data.frame(counts)) {
    counts <- wide_table(if (is.matrix(counts)) list(counts) else counts)
    if (is.null(data[["visits"]])) entry$keys <- utils::modifyList(WITH_ALL_ZEROS, entry$keys)
  }
  if (is.data.frame(sites)) {
    labels <- matched_sites(first, sites)
    if (!has_site(sites)) data$sites <- cbind(site = site_names(sites, labels), sites)
  } else {
    labels <- site_labels(first)
  }
  entry$table <- cbind(stats::setNames(data.frame(labels), key), counts)
  data$counts <- entry
  data
}

# Where both tables name their rows, the names decide. Otherwise their order does.
matched_sites <- function(counts, sites) {
  theirs <- if (has_site(sites)) as_text(site_labels(sites, sites)) else if (has_row_names(sites)) rownames(sites)
  if (has_row_names(counts) && all(rownames(counts) %in% theirs)) {
    return(rownames(counts))
  }
  if (nrow(counts) != nrow(sites)) {
    fail("bad_usage", "`counts` has ", nrow(counts), " rows and `sites` has ", nrow(sites),
         ". Give both a row for each site, in one order, or give both a column `site`.")
  }
  for (name in intersect(colnames(counts), names(sites))) {
    if (!identical(as_text(as.data.frame(counts)[[name]]), as_text(sites[[name]]))) {
      fail("bad_usage", "`counts` and `sites` have no column `site` to match them, and their \"", name,
           "\" differ row by row. If that column names the sites, call it `site` in both.")
    }
  }
  if (has_row_names(counts) && any(rownames(counts) %in% theirs)) {
    fail("bad_usage", "Only some row names of `counts` are among those of `sites`. Make them agree, or remove ",
         "them to match the rows by their order.")
  }
  if (has_site(sites)) site_labels(sites, sites) else site_labels(counts)
}

site_names <- function(sites, labels) {
  if (has_row_names(sites) && all(labels %in% rownames(sites))) rownames(sites) else labels
}

# The counts come first, and then any covariates of the visits, each a matrix of the same shape.
wide_table <- function(matrices) {
  shapes <- lapply(matrices, dim)
  if (is.null(shapes[[1]]) || length(unique(shapes)) > 1 || length(matrices) > 1 && is.null(names(matrices))) {
    fail("bad_usage", "A list of `counts` holds matrices of one shape, as in list(count = y, wind = w).")
  }
  headings <- colnames(matrices[[1]])
  # Headings such as 2019, y.2019.1 or a date say when each column was counted.
  is_dated <- length(headings) && all(grepl("^(\\D*\\d{4}(\\D\\d+)?|\\d{4}-\\d\\d-\\d\\d)$", headings))
  when <- if (is_dated) sub("^\\D*", "", headings) else seq_len(shapes[[1]][2])
  are_dates <- grepl("-.*-", when[1])
  if (are_dates && length(matrices) > 1) when <- seq_along(when)
  tables <- Map(function(values, stem) {
    table <- if (is.data.frame(values)) values else as.data.frame(unclass(values))
    stats::setNames(table, if (are_dates && length(matrices) == 1) when else paste0(stem, ".", when))
  }, matrices, c("count", names(matrices)[-1]))
  do.call(cbind, unname(tables))
}

# RMark's models whose histories have one character for each occasion. Others have two, for live and dead.
RMARK_MODELS <- "^(CJS|POPAN|Jolly|Prad|Link|Multistrata|Robust|Closed|Hug|Het|FullHet|RD(Hug|Het|FullHet|HHet|HFHet))"

# RMark's plain table needs nothing. The list from process.data() also has the intervals and the states.
from_rmark <- function(config) {
  processed <- config$data[["histories"]]
  if (!is.list(processed) || is.data.frame(processed) || !is.data.frame(processed[["data"]])) {
    return(config)
  }
  if (!isTRUE(grepl(RMARK_MODELS, processed[["model"]])) || isTRUE(processed[["reverse"]]) ||
      any(processed[["initial.ages"]] != 0) || config$model == "integrated") {
    fail("bad_usage", "Not all that this list from process.data() holds can be carried over. Give its `data` as ",
         "`histories`, and any ages, intervals or recoveries as the model's page describes.")
  }
  config$data$histories <- processed[["data"]]
  intervals <- processed[["time.intervals"]]
  is_timed <- any(c("intervals", "occasions") %in% names(config$options))
  if (!is_timed && any(intervals != 1) && config$model != "closed_captures") {
    config$options$intervals <- as.list(intervals)
  }
  if (length(processed[["strata.labels"]]) > 1 && is.null(config$options[["states"]])) {
    config$options$states <- processed[["strata.labels"]]
  }
  config
}
