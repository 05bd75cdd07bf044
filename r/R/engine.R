# One command of the engine, in a process of its own, and its JSON answer as R objects.

JSON_FORMAT <- 1
MILLISECONDS_BETWEEN_LOOKS <- 200
LINES_OF_A_CRASH <- 15

# Holds `last_run`, the file that resume() goes on with.
session <- new.env()

engine <- function(..., quiet = FALSE) {
  call_engine(as.character(c(...)), quiet)
}

# `folder` is the working directory. `saves` is the run file that a crash would leave behind, if it is known.
call_engine <- function(arguments, quiet = FALSE, folder = NULL, saves = NULL, warn = TRUE) {
  command <- find_engine()
  answer_file <- tempfile("answer-")
  stop_file <- tempfile("stop-")
  process <- processx::process$new(
    command[1], as_utf8(c(command[-1], "--json", "--stop-file", stop_file, arguments)),
    stdout = answer_file, stderr = "|", wd = folder, encoding = "UTF-8",
    env = c("current", PYTHONIOENCODING = "utf-8"), windows_hide_window = TRUE
  )
  on.exit({
    # A run file outlasts a kill, should R have to leave in some other way.
    process$kill_tree()
    unlink(c(answer_file, stop_file))
  })
  said <- tryCatch(relay(process, quiet), interrupt = function(condition) NULL)
  is_interrupted <- is.null(said)
  if (is_interrupted) {
    file.create(stop_file)
    message("Stopping. Interrupt again to stop at once.")
    said <- relay(process, quiet = TRUE)
  }
  answer <- read_answer(answer_file, said, process$get_exit_status(), saves)
  has_run <- arguments[1] %in% c("run", "resume") && length(answer$files) > 0
  if (has_run) session$last_run <- absolute(answer$files[1])
  if (is_interrupted) interrupted(if (has_run) session$last_run)
  raise_errors(answer)
  if (warn) raise_warnings(answer$findings, quiet)
  answer
}

# Shows the engine's progress as messages until it ends, and returns all that it said.
relay <- function(process, quiet) {
  said <- character()
  while (process$is_incomplete_error()) {
    process$poll_io(MILLISECONDS_BETWEEN_LOOKS)
    for (line in process$read_error_lines()) {
      said <- c(said, line)
      # Warnings come again with the answer, and are then raised as such.
      if (!quiet && nzchar(line) && !startsWith(line, "Warning: ")) {
        message(new_condition(c("mcmcengine_progress", "message"), paste0(in_r_words(line), "\n")))
      }
    }
  }
  process$wait()
  said
}

read_answer <- function(file, said, status, saves) {
  answer <- tryCatch(jsonlite::read_json(file), error = function(error) NULL)
  if (!is.list(answer) || is.null(answer$format)) {
    last_words <- paste(utils::tail(said, LINES_OF_A_CRASH), collapse = "\n")
    if (grepl("No such option", last_words, fixed = TRUE)) {
      fail("engine_version", "This mcmc-engine is older than the R package. Update it with install_engine().")
    }
    kept <- if (!is.null(saves) && file.exists(saves)) {
      paste0(" The draws so far are kept: go on with resume(", quoted(saves), ").")
    }
    fail("engine_crashed", "mcmc-engine ended without an answer, with status ", status, ".", kept, "\n", last_words)
  }
  if (answer$format != JSON_FORMAT) {
    fail("engine_version", "mcmc-engine ", answer$version, " is newer than this R package. Update the package.")
  }
  answer$tables <- lapply(answer$tables, as_data_frame)
  answer$files <- as.character(answer$files)
  answer$findings <- as_data_frame(answer$findings, c("level", "code", "text"))
  answer$findings$text <- in_r_words(answer$findings$text)
  answer$text <- in_r_words(answer$text)
  structure(answer, class = "mcmcengine_answer")
}

print.mcmcengine_answer <- function(x, ...) {
  cat(x$text)
  invisible(x)
}

# jsonlite's own simplifying would turn a label such as "NA" or "Inf" into something else.
as_data_frame <- function(rows, text_columns = character()) {
  names <- if (length(rows)) names(rows[[1]]) else text_columns
  columns <- lapply(seq_along(names), function(place) as_column(lapply(rows, `[[`, place)))
  list2DF(stats::setNames(columns, names))
}

as_column <- function(cells) {
  if (!length(cells)) {
    return(character())
  }
  is_missing <- vapply(cells, is.null, NA)
  is_text <- vapply(cells, is.character, NA)
  if (all(unlist(cells[is_text]) %in% c("Infinity", "-Infinity"))) {
    cells[is_text] <- lapply(cells[is_text], as.numeric)
  }
  cells[is_missing] <- if (all(is_missing)) NA_real_ else NA
  unlist(cells)
}

# list(rate = "p", sum_over = c("a", "b"), trend = TRUE) as words of a command.
as_flags <- function(arguments) {
  if (length(arguments) && (is.null(names(arguments)) || !all(nzchar(names(arguments))))) {
    fail("bad_usage", "Give a name to each further argument.")
  }
  words <- Map(function(name, value) {
    flag <- paste0("--", gsub("_", "-", name, fixed = TRUE))
    if (isTRUE(value)) {
      flag
    } else if (length(value) && !isFALSE(value)) {
      paste0(flag, "=", as_text(value))
    }
  }, names(arguments), arguments)
  unlist(words, use.names = FALSE)
}
