# The engine's findings as R conditions, in R's words.

new_condition <- function(class, message, ...) {
  structure(list(message = message, call = NULL, ...), class = c(class, "condition"))
}

# Each has a class for its code, such as mcmcengine_low_ess, by which it can be caught alone.
finding_condition <- function(type, code, message, ...) {
  new_condition(c(paste0("mcmcengine_", c(code, type)), type), message, code = code, ...)
}

fail <- function(code, ...) {
  stop(finding_condition("error", code, paste0(...)))
}

raise_errors <- function(answer) {
  errors <- answer$findings[answer$findings$level == "error", ]
  if (nrow(errors)) {
    stop(finding_condition("error", errors$code[1], paste(errors$text, collapse = "\n"), findings = errors))
  }
  if (answer$status == "interrupted") {
    fail("engine_stopped", "mcmc-engine was stopped from outside R. resume() goes on with a run that had begun.")
  }
}

raise_warnings <- function(findings, quiet) {
  for (row in seq_len(nrow(findings))) {
    if (findings$level[row] != "note") {
      warning(finding_condition("warning", findings$code[row], findings$text[row]))
    } else if (!quiet) {
      message(finding_condition("message", findings$code[row], paste0("Note: ", findings$text[row], "\n")))
    }
  }
}

# Escape must still stop a loop over many fits, so the interrupt goes on once the run is saved.
interrupted <- function(file) {
  text <- "Stopped."
  if (!is.null(file)) {
    text <- paste0("Stopped, and saved. Go on with resume(), or later with resume(", quoted(file), ").")
  }
  message(text)
  signalCondition(new_condition(c("mcmcengine_interrupt", "interrupt"), text, file = file))
  invokeRestart("abort")
}

quoted <- function(text) {
  encodeString(text, quote = "\"")
}

# The engine's advice is for the command line, and its places are in the files that were written for it.
R_WORDS <- c(
  "mcmc-engine resume .+? --draws (\\d+)" = "resume(fit, draws = \\1)",
  "mcmc-engine resume (?!`).+?\\.h5['\"]?|`mcmc-engine resume`" = "resume()",
  "mcmc-engine summary .+?\\.h5['\"]? (\\w+)(?=\\n|$)" = "summary(fit, \"\\1\")",
  "mcmc-engine summary .+?\\.h5['\"]?" = "findings(fit)",
  "`mcmc-engine (gof|compare|derive|predict|report)`" = "\\1()",
  "--overwrite \\(in Python, overwrite=True\\)" = "overwrite = TRUE",
  "(this|the|its) table's entry in the config" = "\\1 table's table_entry()",
  "another name with -o" = "another `output`",
  "--set sampling\\.(\\w+)=([\\w.]*\\w)" = "sampling = list(\\1 = \\2)",
  "from-r\\.yaml(, line \\d+)?, (?:data|formulas|options)\\.([\\w.]+):" = "`\\2`:",
  "from-r\\.yaml(, line \\d+)?[,:] " = "",
  "^(/|[A-Za-z]:).*?(?=from-r-newdata)" = "",
  "from-r-(\\w+)\\.csv" = "`\\1`"
)

in_r_words <- function(texts) {
  places <- gregexpr("from-r-\\w+\\.csv, lines? \\d+(, \\d+)*", texts, perl = TRUE)
  regmatches(texts, places) <- lapply(regmatches(texts, places), lines_as_rows)
  for (pattern in names(R_WORDS)) {
    texts <- gsub(pattern, R_WORDS[[pattern]], texts, perl = TRUE)
  }
  texts
}

# A file's first line is its header.
lines_as_rows <- function(places) {
  numbers <- gregexpr("(?<= )\\d+", places, perl = TRUE)
  regmatches(places, numbers) <- lapply(regmatches(places, numbers), function(line) as.integer(line) - 1L)
  sub(", line", ", row", places, fixed = TRUE)
}
