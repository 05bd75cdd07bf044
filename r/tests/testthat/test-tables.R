test_that("the engine reads each type of column as R means it", {
  needs_engine()
  sites <- survey$sites
  sites$site <- sprintf("%03d", 90:1)
  sites$scaled <- scale(sites$elev)
  sites$day <- as.Date("2020-02-01") + 1:90
  sites$shape <- as.list(1:90)
  names(sites)[1] <- "h\u00f6he \u00fc. M."
  formula <- stats::as.formula("~ scaled + I(`h\u00f6he \u00fc. M.`^2) + habitat + zone + wet + scale(day)")
  # With one visit and certain detection, the model is R's own Poisson regression.
  ours <- suppressWarnings(nmixture(survey$y[, 1, drop = FALSE], sites, abundance = formula, method = "mle",
                                    priors = list(detection_coef = "fixed(25)")))
  theirs <- stats::glm(stats::update(formula, count ~ .), stats::poisson, cbind(sites, count = survey$y[, 1]))
  expect_equal(unname(coef(ours, "abundance")), unname(coef(theirs)), tolerance = 1e-4)
  expect_equal(logLik(ours), logLik(theirs), tolerance = 1e-6, ignore_attr = "nobs")
  expect_equal(ours$abundance["total_abundance", "estimate"], sum(survey$y[, 1]))
  expect_s3_class(ours$rates, "data.frame")
})

test_that("files of maps are tables, and are found from R's own folder", {
  expect_true(is_table("grid.gpkg", "cells"))
  entry <- data_entry(table_entry("grid.csv", rasters = c(height = "dem.tif")), "cells", tempdir(), character())
  expect_identical(entry$rasters, list(height = absolute("dem.tif")))
})

test_that("advice with a quoted path is given in R's words", {
  advice <- c("Go on: mcmc-engine resume 'my run.h5'", "See: mcmc-engine summary \"my run.h5\"")
  expect_identical(in_r_words(advice), c("Go on: resume()", "See: findings(fit)"))
})

test_that("numbers are written exactly, and whole ones in full", {
  numbers <- c(0.1, 1 / 3, 1e5, -2.5e-300, pi * 1e12)
  expect_identical(as.numeric(as_text(numbers)), numbers)
  expect_identical(as_text(c(0.1, 1e5)), c("0.1", "100000"))
})

test_that("text in another encoding is written as UTF-8, and NA stays missing", {
  path <- tempfile()
  write_table(data.frame(a = c(iconv("\u00e9", "UTF-8", "latin1"), NA), b = c(NaN, 2)), path)
  expect_identical(readLines(path, encoding = "UTF-8"), c("\"a\",\"b\"", "\"\u00e9\",NA", "NA,2"))
})

test_that("the alphabet's order of a factor is no order in time", {
  expect_null(declared_levels(factor(c("March", "April")), "period"))
  expect_identical(declared_levels(factor(c("9", "10")), "year"), c("9", "10"))
  expect_identical(declared_levels(factor("April", c("March", "April")), "period"), c("March", "April"))
})

test_that("rows go together by name where both tables have names, and else by order", {
  y <- matrix(1:4, 2, dimnames = list(c("B", "A"), NULL))
  elevation_by_count <- function(sites) {
    data <- with_sites_by_row(list(counts = y, sites = sites))
    data$sites$elev[match(data$counts$table$site, data$sites$site)]
  }
  expect_equal(elevation_by_count(data.frame(elev = 1:2)), 1:2)
  expect_equal(elevation_by_count(data.frame(elev = 1:2, row.names = c("A", "B"))), 2:1)
  expect_equal(elevation_by_count(data.frame(elev = 1:3, site = c("A", "B", "C"))), 2:1)
  expect_error(elevation_by_count(data.frame(elev = 1:3)), "2 rows")
  expect_error(elevation_by_count(data.frame(elev = 1:2, site = c("A", "b"))), "Only some")
  plots <- list(counts = data.frame(plot = 1:2, y.1 = 0), sites = data.frame(plot = 2:1))
  expect_error(with_sites_by_row(plots), "call it `site`")
})

test_that("one name may be a table, a formula and an option", {
  arguments <- list(productivity = data.frame(a = 1), productivity = ~ voles, immigration = ~ 1, immigration = "number")
  config <- sort_arguments(arguments, list(data = list(), formulas = list(), options = list()))
  expect_identical(
    config_text(config[-1]),
    '{"formulas":{"productivity":"~voles","immigration":"~1"},"options":{"immigration":"number"}}'
  )
  expect_named(config$data, "productivity")
})

test_that("a table keeps labels that look like other things", {
  rows <- jsonlite::parse_json('[{"a": "NA", "b": "Infinity", "c": null}, {"a": "007", "b": 1.5, "c": null}]')
  expect_identical(as_data_frame(rows), data.frame(a = c("NA", "007"), b = c(Inf, 1.5), c = NA_real_))
})

test_that("every model of the engine has a function", {
  needs_engine()
  models <- as.character(engine("schema")$schema$properties$model$anyOf[[1]]$enum)
  expect_gte(length(models), 7)
  expect_identical(setdiff(models, getNamespaceExports("mcmcengine")), character())
})
