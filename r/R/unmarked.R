# An unmarkedFrame as the engine's tables and options. Its slots are read as attributes, so that the
# package unmarked need not be installed.

# The model that each kind of frame is for, and how its columns were counted.
FRAME_KINDS <- list(
  unmarkedFrame = c("nmixture", "repeated"),
  unmarkedFramePCount = c("nmixture", "repeated"),
  unmarkedFrameMPois = c("nmixture", "multinomial"),
  unmarkedFrameGMM = c("nmixture", "multinomial"),
  unmarkedFrameDS = c("nmixture", "distance"),
  unmarkedFrameGDS = c("nmixture", "distance"),
  unmarkedFrameGDR = c("nmixture", "distance and removal"),
  unmarkedFramePCO = c("open_nmixture", "repeated"),
  unmarkedFrameMMO = c("open_nmixture", "multinomial"),
  unmarkedFrameDSO = c("open_nmixture", "distance")
)
# The engine gives these columns of the counts a meaning, so no covariate may have their names.
RESERVED_COLUMNS <- c("site", "period", "visit", "count", "pass", "band", "seen_by", "group_size")

from_unmarked <- function(config) {
  frame <- config$data[["counts"]]
  if (!isS4(frame) || !startsWith(class(frame)[1], "unmarked")) {
    return(config)
  }
  kind <- kind_of_frame(frame, config$model)
  protocol <- protocol_of(frame, kind[2])
  used <- tolower(unlist(lapply(config$formulas, names_in_formula)))
  tables <- tables_of(frame, kind, protocol, used)
  tables$counts <- do.call(table_entry, c(list(tables$counts), WITH_ALL_ZEROS))
  config$data[["counts"]] <- NULL
  twice <- intersect(names(tables), names(config$data))
  if (length(twice)) fail("bad_usage", "The unmarkedFrame already holds `", twice[1], "`. Leave that out.")
  config$data <- c(tables, config$data)
  config$options <- utils::modifyList(protocol$options, config$options)
  config$formulas <- with_unmarked_defaults(config$formulas, frame, kind)
  config
}

# unmarked allows for these without being asked, so its users do not write them.
with_unmarked_defaults <- function(formulas, frame, kind) {
  if (kind[1] == "nmixture" && primaries_of(frame) > 1 && is.null(formulas[["availability"]])) {
    formulas$availability <- "~ 1"
  }
  abundance <- as_plain(if (is.null(formulas[["abundance"]])) "~ 1" else formulas[["abundance"]])
  if (has_lines(frame) && length(unique(attr(frame, "tlength"))) > 1 && !grepl("offset(", abundance, fixed = TRUE)) {
    formulas$abundance <- paste(abundance, "+ offset(log(length))")
  }
  formulas
}

primaries_of <- function(frame) {
  max(1, attr(frame, "numPrimary"))
}

has_lines <- function(frame) {
  identical(attr(frame, "survey"), "line")
}

kind_of_frame <- function(frame, model) {
  name <- class(frame)[1]
  kind <- FRAME_KINDS[[name]]
  if (is.null(kind)) {
    fail("bad_usage", "An ", name, " cannot be read. These can: ", toString(names(FRAME_KINDS)), ".")
  }
  # The closed model takes several periods too, each with an abundance of its own.
  if (!model %in% c(kind[1], "nmixture")) {
    fail("bad_usage", "An ", name, " is for ", kind[1], "(), not ", model, "().")
  }
  kind
}

# An empty slot holds a symbol.
covariates_of <- function(frame, slot) {
  table <- attr(frame, slot, exact = TRUE)
  if (is.data.frame(table) && ncol(table)) table
}

# `cells` has a row for each cell of one survey. `observed` is the row of obsCovs for each, within a survey.
protocol_of <- function(frame, method) {
  y <- attr(frame, "y")
  columns <- seq_len(ncol(y) / primaries_of(frame))
  protocol <- function(cells, options = list(), observed = columns, counts = as.vector(t(y))) {
    list(cells = data.frame(cells), options = options, observed = observed, counts = counts)
  }
  switch(
    if (method == "multinomial") attr(frame, "samplingMethod") else method,
    repeated = protocol(list(visit = columns)),
    removal = protocol(list(pass = columns), list(removal = list(passes = length(columns)))),
    double = protocol(list(seen_by = c("1", "2", "both")), list(double_observer = "independent"), c(1, 2, NA)),
    depDouble = protocol(list(seen_by = c("1", "2")), list(double_observer = "dependent")),
    distance = protocol(list(band = columns), distance_options(frame), rep(1, length(columns))),
    "distance and removal" = {
      cells <- expand.grid(band = seq_along(attr(frame, "dist.breaks")[-1]), pass = columns)
      options <- c(distance_options(frame), list(removal = list(intervals = as.list(attr(frame, "period.lengths")))))
      protocol(cells, options, cells$pass, paired(attr(frame, "yDistance"), y, max(cells$band), length(columns)))
    },
    fail("bad_usage", "This unmarkedFrame has a piFun of its own. Only the types \"removal\", \"double\" and ",
         "\"depDouble\" can be read.")
  )
}

distance_options <- function(frame) {
  units <- list(distance = attr(frame, "unitsIn"))
  if (has_lines(frame)) units$length <- units$distance
  list(distance = list(transect = attr(frame, "survey"), breaks = as.list(attr(frame, "dist.breaks"))), units = units)
}

# Counts by band and pass from their two margins. The model holds the two independent, so any pairing will do.
paired <- function(by_band, by_pass, bands, passes) {
  by_band <- matrix(t(by_band), bands)
  by_pass <- matrix(t(by_pass), passes)
  as.vector(vapply(seq_len(ncol(by_band)), function(survey) {
    margins <- c(by_band[, survey], by_pass[, survey])
    if (all(is.na(margins))) {
      return(rep(NA_integer_, bands * passes))
    }
    if (anyNA(margins)) fail("bad_usage", "A survey has only some of its counts. Fill them in, or make them all NA.")
    tabulate(rep(seq_len(bands), by_band[, survey]) + bands * rep(seq_len(passes) - 1, by_pass[, survey]),
             bands * passes)
  }, integer(bands * passes)))
}

tables_of <- function(frame, kind, protocol, used) {
  add <- function(keys, slot, rows = seq_len(nrow(keys)), reserved = RESERVED_COLUMNS) {
    covariates <- covariates_of(frame, slot)
    if (is.null(covariates)) keys else joined(keys, covariates[rows, , drop = FALSE], slot, reserved, used)
  }
  sites <- data.frame(site = site_labels(attr(frame, "y"), covariates_of(frame, "siteCovs")))
  if (has_lines(frame)) sites$length <- attr(frame, "tlength")
  tables <- list(sites = add(sites, "siteCovs"))

  # A row for each site and primary period, as in yearlySiteCovs.
  surveys <- data.frame(site = rep(sites$site, each = primaries_of(frame)))
  reserved <- c(RESERVED_COLUMNS, if (!is.null(protocol$options$distance)) "distance")
  if (kind[1] == "open_nmixture") {
    surveys$period <- as.vector(t(attr(frame, "primaryPeriod")))
    if (!is.null(covariates_of(frame, "yearlySiteCovs"))) tables$site_periods <- add(surveys, "yearlySiteCovs")
  } else if (kind[2] != "repeated") {
    surveys$visit <- rep(seq_len(primaries_of(frame)), nrow(sites))
    surveys <- add(surveys, "yearlySiteCovs", reserved = reserved)
  }

  survey <- rep(seq_len(nrow(surveys)), each = nrow(protocol$cells))
  cell <- rep(seq_len(nrow(protocol$cells)), nrow(surveys))
  counts <- list2DF(c(surveys[survey, , drop = FALSE], protocol$cells[cell, , drop = FALSE]))
  counts$count <- protocol$counts
  observation <- (survey - 1) * max(protocol$observed, na.rm = TRUE) + protocol$observed[cell]
  c(list(counts = add(counts, "obsCovs", observation, reserved)), tables)
}

# A covariate with a name that is taken is left out, if it repeats that column or no formula reads it.
joined <- function(keys, covariates, slot, reserved, used) {
  for (name in names(covariates)[tolower(names(covariates)) %in% c(tolower(names(keys)), reserved)]) {
    if (tolower(name) %in% used && !identical(as_text(covariates[[name]]), as_text(keys[[tolower(name)]]))) {
      fail("bad_usage", slot, " has a column \"", name, "\", a name with a meaning of its own here. Rename it.")
    }
    covariates[[name]] <- NULL
  }
  rownames(covariates) <- NULL
  cbind(keys, covariates)
}
