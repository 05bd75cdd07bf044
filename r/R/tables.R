# Data frames as the files and `data` entries that the engine reads, with nothing lost on the way.

PLACE_COLUMNS <- c("site", "cell", "animal")
HISTORY_COLUMNS <- c("ch", "history")
TIME_COLUMNS <- c("period", "year", "time", "visit", "occasion")
# A config has a limited size, and the order of so many places' names decides no baseline that is read.
MOST_PLACES_IN_ORDER <- 1000

table_entry <- function(x, ...) {
  structure(list(table = x, keys = list(...)), class = "mcmcengine_table_entry")
}

is_entry <- function(x) {
  !isS4(x) && inherits(x, "mcmcengine_table_entry")
}

# Writes the table into the folder, unless it is a file already. `covariates` are the names in formulas.
data_entry <- function(x, name, folder, covariates) {
  keys <- list()
  if (is_entry(x)) {
    keys <- x$keys
    x <- x$table
  }
  # The engine runs in another folder than R's.
  for (key in intersect(c("rasters", "regions"), names(keys))) keys[[key]] <- lapply(keys[[key]], absolute)
  if (is.character(x) && is.null(dim(x))) {
    return(c(list(path = vapply(x, absolute, "", USE.NAMES = FALSE)), keys))
  }
  frame <- plain_frame(x, name, covariates)
  # Under an empty heading, as write.csv() gives them, the engine takes row names for a missing key.
  is_named <- is.character(if (is.data.frame(x)) attr(x, "row.names") else rownames(x))
  if (is_named && !any(c(PLACE_COLUMNS, TIME_COLUMNS, HISTORY_COLUMNS) %in% tolower(names(frame)))) {
    frame <- list2DF(c(stats::setNames(list(rownames(x)), ""), frame))
  }
  path <- paste0("from-r-", name, ".csv")
  write_table(frame, file.path(folder, path))
  entry <- list(path = path, decimal = "point")
  levels <- Filter(length, Map(declared_levels, frame, tolower(names(frame))))
  if (length(levels)) entry$levels <- lapply(levels, as.list)
  utils::modifyList(entry, keys)
}

# A data frame of plain vectors, each of which means in a formula what it means to R.
plain_frame <- function(x, name, covariates) {
  if (isS4(x) || !(is.data.frame(x) || is.matrix(x))) {
    fail("bad_usage", "`", name, "` must be a data frame, a matrix or the path of a file, not a ", class(x)[1], ".")
  }
  if (is.matrix(x)) x <- as.data.frame(unclass(x))
  columns <- list()
  for (place in seq_along(x)) {
    column <- x[[place]]
    heading <- as_utf8(names(x)[place])
    if (is.matrix(column) || is.data.frame(column)) {
      # As scale() makes, or a column for each visit.
      headings <- if (ncol(column) == 1) heading else paste0(heading, ".", seq_len(ncol(column)))
      columns <- c(columns, stats::setNames(as.list(as.data.frame(unclass(column))), headings))
    } else if (is.atomic(column) || inherits(column, "POSIXlt")) {
      columns <- c(columns, stats::setNames(list(column), heading))
    } else if (heading %in% covariates) {
      fail("bad_usage", "`", name, "`: the column \"", heading, "\" is a list. Make it a plain vector.")
    }
  }
  list2DF(Map(plain_column, columns, names(columns) %in% covariates))
}

plain_column <- function(column, is_covariate) {
  if (is.logical(column) && !is_covariate) {
    return(as.integer(column))
  }
  # The engine would take text that looks like numbers for numbers.
  if (is_covariate && is.character(column) && are_numbers(column[!is.na(column)])) {
    return(factor(column))
  }
  column
}

are_numbers <- function(texts) {
  !anyNA(suppressWarnings(as.numeric(texts)))
}

declared_levels <- function(column, name) {
  if (!is.factor(column) || name %in% HISTORY_COLUMNS) {
    return(NULL)
  }
  # Unused levels get no coefficient, but an unused period is one that was skipped.
  levels <- levels(if (name %in% TIME_COLUMNS) column else droplevels(column))
  levels <- levels[!is.na(levels) & nzchar(trimws(levels))]
  if (name %in% PLACE_COLUMNS && length(levels) > MOST_PLACES_IN_ORDER) {
    return(NULL)
  }
  # factor() sorts by the alphabet unless told otherwise, which is no claim that April comes before March.
  if (name %in% TIME_COLUMNS && !is.ordered(column) && !is.unsorted(levels)) {
    return(if (are_numbers(levels)) levels[order(as.numeric(levels))])
  }
  as_utf8(levels)
}

write_table <- function(frame, path) {
  cells <- lapply(frame, function(column) {
    text <- as_text(column)
    if (!is.numeric(column)) text <- csv_quoted(text)
    ifelse(is.na(column) | is.na(text), "NA", text)
  })
  lines <- c(paste(csv_quoted(names(frame)), collapse = ","), do.call(paste, c(unname(cells), sep = ",")))
  write_utf8(lines, path)
}

# A line break would put the engine's line numbers out of step with the rows.
csv_quoted <- function(text) {
  ifelse(is.na(text), NA, paste0("\"", gsub("[\r\n]+", " ", gsub("\"", "\"\"", text, fixed = TRUE)), "\""))
}

write_utf8 <- function(lines, path) {
  connection <- file(path, "wb")
  on.exit(close(connection))
  writeLines(as_utf8(lines), connection, useBytes = TRUE)
}

as_text <- function(x) {
  if (inherits(x, "Date")) {
    return(format(x, "%Y-%m-%d"))
  }
  if (inherits(x, "POSIXt")) {
    return(format(x, "%Y-%m-%d %H:%M:%S"))
  }
  if (!is.double(x) || inherits(x, "integer64")) {
    return(as_utf8(as.character(x)))
  }
  # Fifteen digits keep 0.1 as it was typed, and seventeen keep any number exactly.
  x <- as.numeric(x)
  text <- sprintf("%.15g", x)
  inexact <- which(suppressWarnings(as.numeric(text)) != x)
  text[inexact] <- sprintf("%.17g", x[inexact])
  text
}

is_c_locale <- function() {
  Sys.getlocale("LC_CTYPE") %in% c("C", "POSIX")
}

# In the C locale, as under cron, R holds a script's UTF-8 text unmarked, and enc2utf8() would spoil it.
as_utf8 <- function(text) {
  if (length(text) && is_c_locale()) {
    unmarked <- Encoding(text) == "unknown" & validUTF8(text)
    Encoding(text) <- ifelse(unmarked, "UTF-8", Encoding(text))
  }
  enc2utf8(text)
}
