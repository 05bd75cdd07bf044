# The commands that work from a run file. Further arguments become the command's flags.

# A fit's own findings were raised when it was made, so one warning stands for them here.
analyse <- function(command, fit, words) {
  answer <- call_engine(c(command, run_file(fit), words), warn = FALSE)
  if (isFALSE(answer$verdict$converged)) {
    warning(finding_condition("warning", "not_converged", "This run cannot be trusted yet. See findings(fit)."))
  }
  findings <- answer$findings[answer$findings$level != "problem", ]
  if (!is_string(fit)) findings <- findings[!findings$text %in% fit$findings$text, ]
  raise_warnings(findings, quiet = FALSE)
  answer
}

predict.mcmcengine_fit <- function(object, newdata, rate = NULL, level = 0.95,
                                   random = c("fitted", "zero", "average"), ...) {
  if (missing(newdata) || !(is.list(newdata) || is_string(newdata))) {
    fail("bad_usage", "Give `newdata`: a data frame with a row for each prediction, or the path of a file.")
  }
  flags <- as_flags(list(rate = rate, level = level, random = match.arg(random), ...))
  if (is_string(newdata)) {
    return(predicted(analyse("predict", object, c(absolute(newdata), flags))))
  }
  if (!is.data.frame(newdata)) newdata <- data.frame(newdata, check.names = FALSE)
  folder <- tempfile("tables-")
  dir.create(folder)
  on.exit(unlink(folder, recursive = TRUE))
  covariates <- unlist(lapply(object$config$formulas, names_in_formula))
  # The engine would skip an empty row, and need not keep their order.
  sent <- cbind(plain_frame(newdata, "newdata", covariates), row_in_r = seq_len(nrow(newdata)))
  write_table(sent, file.path(folder, "from-r-newdata.csv"))
  answer <- analyse("predict", object, c(file.path(absolute(folder), "from-r-newdata.csv"), flags))
  table <- predicted(answer)
  if (is.null(answer$tables$predictions)) {
    return(table)
  }
  results <- table[match("rate", names(table)):ncol(table)]
  given <- as.data.frame(newdata)[as.integer(table$row_in_r), , drop = FALSE]
  clashes <- names(given) %in% names(results)
  names(given)[clashes] <- paste0(names(given)[clashes], "_given")
  rownames(given) <- NULL
  cbind(given, results)
}

# With total = TRUE, the engine sums over the rows.
predicted <- function(answer) {
  if (is.null(answer$tables$totals)) answer$tables$predictions else explained(answer$tables$totals, answer$title)
}

derive <- function(fit, variable, between = NULL, ...) {
  if (!length(between) %in% c(0, 2)) fail("bad_usage", "`between` takes two labels, as in c(2015, 2024).")
  answer <- analyse("derive", fit, c(variable, if (length(between)) c("--between", as_text(between)),
                                     as_flags(list(...))))
  explained(answer$tables$derived, answer$title)
}

gof <- function(fit, ...) {
  answer <- analyse("gof", fit, as_flags(list(...)))
  explained(answer$tables$checks, answer$conclusion)
}

report <- function(fit, file = NULL, title = NULL, overwrite = FALSE, open = interactive(), ...) {
  if (is.null(file) && !is_string(fit) && startsWith(run_file(fit), absolute(tempdir()))) {
    file <- tempfile("report-", fileext = ".html")
  }
  flags <- as_flags(list(output = if (!is.null(file)) absolute(file), title = title, overwrite = overwrite, ...))
  page <- analyse("report", fit, flags)$files[1]
  if (open) utils::browseURL(page)
  invisible(page)
}

compare <- function(..., flags = list()) {
  fits <- list(...)
  names <- vapply(as.list(substitute(list(...)))[-1], deparse1, "")
  if (length(fits) == 1 && is.list(fits[[1]]) && !is.object(fits[[1]])) {
    fits <- fits[[1]]
    names <- paste("fit", seq_along(fits))
  }
  is_path <- vapply(fits, is_string, NA)
  names[is_path] <- unlist(fits[is_path])
  is_named <- nzchar(names(fits))
  names[is_named] <- names(fits)[is_named]
  words <- c(vapply(fits, run_file, ""), as_flags(c(list(name = make.unique(unname(names))), flags)))
  answer <- call_engine(c("compare", unname(words)))
  table <- answer$tables$comparison
  rownames(table) <- table$run
  structure(explained(table[names(table) != "run"], answer$conclusion), pointwise = answer$tables$pointwise)
}

# A data frame that prints with the engine's sentence about it.
explained <- function(table, sentence) {
  structure(table, explanation = sentence, class = c("mcmcengine_table", "data.frame"))
}

print.mcmcengine_table <- function(x, digits = 4, ...) {
  print.data.frame(x, digits = digits, ...)
  say(attr(x, "explanation"))
  invisible(x)
}

# Enough for print, on a device such as pdf() that counts 72 pixels to the inch.
PLOT_DPI <- 200

plot.mcmcengine_fit <- function(x, y = NULL, ..., file = NULL, size = NULL, overwrite = FALSE) {
  words <- c(y, unlist(lapply(list(...), as_text), use.names = FALSE))
  if (!is.null(file)) {
    words <- c(words, if (!is.null(size)) c("--size", as_text(size)))
    flags <- as_flags(list(output = absolute(file), overwrite = overwrite))
    return(invisible(analyse("plot", x, c(words, flags))$files[1]))
  }
  # The picture fills the next figure of the device, so par(mfrow) works.
  size <- pmax(graphics::par("fin"), 1)
  pixels <- tempfile("plot-", fileext = ".rgba")
  on.exit(unlink(pixels))
  answer <- analyse("plot", x, c(words, "--size", as_text(size), as_flags(list(output = pixels, dpi = PLOT_DPI))))
  shape <- rev(unlist(answer$pixels))
  picture <- structure(readBin(pixels, "integer", prod(shape), size = 4, endian = "little"),
                       dim = shape, class = "nativeRaster", channels = 4L)
  margins <- graphics::par(mar = c(0, 0, 0, 0))
  on.exit(graphics::par(margins), add = TRUE)
  graphics::plot.new()
  graphics::plot.window(c(0, size[1]), c(0, size[2]), xaxs = "i", yaxs = "i", asp = 1)
  graphics::rasterImage(picture, 0, 0, size[1], size[2])
  invisible(x)
}
