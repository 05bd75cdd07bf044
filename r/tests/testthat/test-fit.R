test_that("a fit finds the truth, under the factor's own baseline and labels", {
  table <- summary(birds())
  expect_s3_class(table, "data.frame")
  expect_named(table, c("mean", "sd", "q2.5", "q50", "q97.5", "mcse", "ess_bulk", "ess_tail", "r_hat"))
  terms <- c("Intercept", "elev", paste0("habitat[", HABITATS[2:3], "]"))
  expect_named(coef(birds(), "abundance"), terms)
  expect_named(coef(birds()), c(paste0("abundance_coef[", terms, "]"), "detection_coef[Intercept]", "detection_coef[wind]"))
  expect_lt(max(abs(coef(birds()) - c(1.5, 0.5, -0.8, 0.4, 1.2, -0.3)) / table$sd[1:6]), 3)
  expect_output(print(birds()), "Converged")
})

test_that("draws agree with the summary in every form", {
  skip_if_not_installed("posterior")
  skip_if_not_installed("coda")
  table <- summary(birds())
  ours <- posterior::summarise_draws(posterior::as_draws_df(birds()), "mean", "rhat")
  expect_identical(ours$variable, rownames(table))
  expect_equal(as.numeric(ours$mean), table$mean)
  expect_equal(as.numeric(ours$rhat), table$r_hat, tolerance = 1e-3)

  chains <- coda::as.mcmc.list(birds(), c("abundance", "total_abundance"))
  expect_equal(c(coda::nchain(chains), coda::niter(chains), coda::nvar(chains)), c(4, 1000, 91))
  expect_equal(rowSums(chains[[3]][, 1:90]), as.numeric(chains[[3]][, "total_abundance"]))
  expect_true(all(apply(chains[[2]][, 1:90], 2, min) >= apply(survey$y, 1, max, na.rm = TRUE)))

  rvars <- posterior::as_draws_rvars(birds())
  expect_equal(c(mean(rvars$abundance_coef)), coef(birds(), "abundance"))
})

test_that("predictions are the inverse link of the draws, row by row", {
  new <- data.frame(elev = c(1, -0.25), habitat = factor(HABITATS[c(2, 1)]), day = as.Date("2020-02-29"))
  expect_message(table <- predict(birds(), new), "^Note: `newdata` lacks", class = "mcmcengine_rates_left_out")
  expect_equal(table[names(new)], new)
  coefficients <- matrix(draws(birds(), "abundance_coef"), ncol = 4)
  expect_equal(table$mean, colMeans(exp(coefficients %*% cbind(c(1, 1, 1, 0), c(1, -0.25, 0, 0)))))
  totals <- suppressWarnings(suppressMessages(predict(birds(), new, total = TRUE)))
  expect_equal(totals$mean[1], sum(table$mean), tolerance = 0.03)
})

test_that("an unfinished run warns by code, and resume and compare go on with it", {
  needs_engine()
  codes <- character()
  progress <- character()
  short <- withCallingHandlers(
    nmixture(long_counts(), detection = ~ wind, draws = 40, seed = 1),
    mcmcengine_warning = function(warning) {
      codes <<- c(codes, warning$code)
      expect_no_match(conditionMessage(warning), "mcmc-engine")
      invokeRestart("muffleWarning")
    },
    mcmcengine_progress = function(line) {
      progress <<- c(progress, conditionMessage(line))
      invokeRestart("muffleMessage")
    }
  )
  expect_true("low_ess" %in% codes)
  expect_match(progress, "100%", all = FALSE)
  longer <- suppressWarnings(resume(short, draws = 1500, quiet = TRUE)) # of the covariates that it lacks
  expect_true(longer$converged)
  ranking <- suppressWarnings(compare(longer, full = birds()))
  expect_identical(rownames(ranking), c("full", "longer"))
  expect_equal(nrow(attr(ranking, "pointwise")), 180)

  file.copy(birds()$file, longer$file, overwrite = TRUE)
  expect_error(draws(longer), class = "mcmcengine_run_replaced")
})

test_that("a picture is drawn on R's device, and a report is written", {
  folder <- tempfile("r\u00e9sultats ")
  dir.create(folder)
  grDevices::pdf(file.path(folder, "effect.pdf"), 4, 3, compress = FALSE)
  plot(birds(), "effect", "detection", "wind")
  grDevices::dev.off()
  expect_match(readLines(file.path(folder, "effect.pdf"), 400), "/Width 800", all = FALSE, useBytes = TRUE)
  page <- report(birds(), file.path(folder, "birds.html"), title = "--Gr\u00e8bes", open = FALSE)
  expect_match(readLines(page, warn = FALSE, encoding = "UTF-8"), "--Gr\u00e8bes", all = FALSE)
})

test_that("bad input is an error that names the argument and the row", {
  needs_engine()
  counts <- long_counts()
  counts$count[13] <- -1
  expect_error(nmixture(counts), "`counts`, row 13, column \"count\"", class = "mcmcengine_bad_input")
})

test_that("a YAML file runs with settings, and Escape saves it", {
  needs_engine()
  skip_on_os("windows") # where a process cannot interrupt itself
  folder <- tempfile()
  engine("init", "nmixture", folder)
  escape <- function(line) if (grepl("^Fitting", conditionMessage(line))) tools::pskill(Sys.getpid(), tools::SIGINT)
  stopped <- tryCatch(
    suppressMessages(withCallingHandlers(
      run_config(file.path(folder, "config.yaml"), settings = list(sampling.draws = 2000, sampling.thin = 50000)),
      mcmcengine_progress = escape
    )),
    mcmcengine_interrupt = identity
  )
  expect_identical(stopped$file, absolute(file.path(folder, "config.h5")))
  expect_identical(session$last_run, stopped$file)
})

test_that("a crash of the engine is an error, and no more", {
  crash <- "cat('out of memory', file = stderr()); quit(status = 9)"
  script <- tempfile(fileext = ".R")
  writeLines(crash, script)
  before <- options(mcmcengine.command = c(file.path(R.home("bin"), executable("Rscript")), script))
  on.exit(options(before))
  expect_error(engine("summary", quiet = TRUE), "status 9.*out of memory", class = "mcmcengine_engine_crashed")
  options(mcmcengine.command = tempfile())
  expect_error(engine("summary"), class = "mcmcengine_engine_missing")
  expect_error(install_engine("mcmc-engine"), "no such folder")
})
