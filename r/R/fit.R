# A fit is the path of its run file, with the summary and the verdict that the engine last gave of it.

new_fit <- function(answer) {
  variables <- lapply(answer$run$variables, function(variable) {
    variable$axes <- paste(sprintf("%s (%d)", names(variable$axes), unlist(variable$axes)), collapse = ", ")
    variable
  })
  fit <- list(
    file = absolute(answer$run$file), model = answer$run$config$model, converged = answer$verdict$converged,
    headline = answer$verdict$headline, chains = answer$run$chains, draws = answer$run$draws,
    variables = as_data_frame(variables), config = answer$run$config,
    summary = by_variable(answer$tables$summary), findings = answer$findings, id = answer$run$id
  )
  fit$state <- file_state(fit$file)
  structure(fit, class = "mcmcengine_fit")
}

by_variable <- function(table) {
  rownames(table) <- make.unique(table$variable)
  table[names(table) != "variable"]
}

file_state <- function(file) {
  c(file.size(file), as.numeric(file.mtime(file)))
}

# The run file of a fit or a path. A fit must never be answered from another run of the same name.
run_file <- function(fit) {
  if (is_string(fit)) {
    return(absolute(fit))
  }
  if (!inherits(fit, "mcmcengine_fit")) {
    fail("bad_usage", "This needs a fit made by MCMC, or the path of its run file.")
  }
  if (!file.exists(fit$file)) {
    fail("run_missing", "The run file of this fit, ", fit$file, ", is gone. If it was moved, use open_run(). ",
         "A fit outlasts the R session only if it was given an `output`.")
  }
  if (!identical(file_state(fit$file), fit$state)) {
    if (!identical(call_engine(c("summary", fit$file), quiet = TRUE, warn = FALSE)$run$id, fit$id)) {
      fail("run_replaced", fit$file, ": another run has replaced this fit's. Use open_run() for the new one.")
    }
  }
  fit$file
}

open_run <- function(file) {
  new_fit(call_engine(c("summary", run_file(file))))
}

resume <- function(fit = NULL, draws = NULL, threads = NULL, quiet = FALSE) {
  if (is.null(fit) && is.null(session$last_run)) {
    fail("bad_usage", "No run was begun in this session. Give a fit, or the path of its run file.")
  }
  file <- run_file(if (is.null(fit)) session$last_run else fit)
  new_fit(call_engine(c("resume", file, as_flags(list(draws = draws, threads = threads))), quiet, saves = file))
}

print.mcmcengine_fit <- function(x, digits = 3, ...) {
  cat(x$model, ": ", x$chains, " chains of ", x$draws, " draws, in ", x$file, "\n\n", sep = "")
  shown <- x$summary[c("mean", "sd", "q2.5", "q97.5")]
  shown[] <- lapply(shown, function(column) trimws(formatC(column, digits, format = "fg")))
  shown$ess_bulk <- round(x$summary$ess_bulk)
  shown$r_hat <- sprintf("%.3f", x$summary$r_hat)
  print(shown, ...)
  others <- x$variables$name[!x$variables$in_summary]
  if (length(others)) say(paste0("Also stored: ", toString(others), "."))
  say(c(x$headline, labelled(x$findings)))
  invisible(x)
}

labelled <- function(findings) {
  sprintf("%s: %s", tools::toTitleCase(findings$level), findings$text)
}

say <- function(paragraphs) {
  if (length(paragraphs)) writeLines(c("", strwrap(paragraphs, exdent = 2)))
}

findings <- function(fit) {
  if (is_string(fit)) call_engine(c("summary", run_file(fit)), warn = FALSE)$findings else fit$findings
}

summary.mcmcengine_fit <- function(object, variables = NULL, ...) {
  if (is.null(variables)) {
    return(object$summary)
  }
  by_variable(call_engine(c("summary", run_file(object), variables), warn = FALSE)$tables$summary)
}

coef.mcmcengine_fit <- function(object, rate = NULL, ...) {
  variables <- object$variables[object$variables$name %in% coefficient_names(object$variables$name, rate), ]
  table <- summary(object, if (!all(variables$in_summary)) variables$name)
  coefficients_in(table, "mean", rate)
}

coefficient_names <- function(variables, rate) {
  known <- unique(grep("_coef$", variables, value = TRUE))
  if (is.null(rate)) {
    return(known)
  }
  if (!is_string(rate) || !paste0(rate, "_coef") %in% known) {
    fail("bad_usage", "`rate` must be one of: ", toString(sub("_coef$", "", known)), ".")
  }
  paste0(rate, "_coef")
}

# Named as in the summary, or by the term alone for one rate.
coefficients_in <- function(table, column, rate) {
  variables <- sub("\\[.*", "", rownames(table))
  chosen <- variables %in% coefficient_names(variables, rate)
  names <- rownames(table)[chosen]
  stats::setNames(table[[column]][chosen], if (is.null(rate)) names else sub("^[^[]*\\[(.*)\\]$", "\\1", names))
}

new_mle <- function(answer) {
  fit <- answer$fits[[1]]
  fit$estimates <- by_variable(as_data_frame(fit$estimates))
  fit$rates <- as_data_frame(fit$rates)
  fit$abundance <- by_variable(as_data_frame(fit$abundance, "variable"))
  fit$config <- NULL
  structure(c(fit, answer[c("findings", "text")]), class = "mcmcengine_mle")
}

print.mcmcengine_mle <- function(x, ...) {
  cat(x$text)
  invisible(x)
}

summary.mcmcengine_mle <- function(object, ...) {
  object$estimates
}

coef.mcmcengine_mle <- function(object, rate = NULL, ...) {
  coefficients_in(object$estimates, "estimate", rate)
}

logLik.mcmcengine_mle <- function(object, ...) {
  structure(object$log_likelihood, df = object$parameters, class = "logLik")
}
