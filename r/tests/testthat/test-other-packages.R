# scripts/validation/unmarked_frames.R holds each kind of frame to unmarked's own fits.

convert <- function(model, frame, ...) {
  from_unmarked(list(model = model, data = list(counts = frame), formulas = list(...), options = list()))
}

test_that("an unmarkedFrame gives the draws that its matrices do", {
  needs_engine()
  frame <- unmarked_frame("unmarkedFramePCount", y = survey$y, siteCovs = survey$sites,
                          obsCovs = data.frame(wind = c(t(survey$wind))))
  fit <- nmixture(frame, abundance = ~ elev + habitat, detection = ~ wind, seed = 1, quiet = TRUE)
  expect_identical(summary(fit), summary(birds()))
})

test_that("an open frame has its periods, with their gaps, and the cells run fastest", {
  frame <- unmarked_frame("unmarkedFrameMMO", y = matrix(1:12, 2, byrow = TRUE), numPrimary = 2,
                          primaryPeriod = matrix(c(1, 1, 2, 3), 2), samplingMethod = "double",
                          obsCovs = data.frame(skill = 1:8), yearlySiteCovs = data.frame(snow = 1:4))
  config <- convert("open_nmixture", frame)
  expect_equal(as.list(config$data$counts$table[10:12, ]), list(
    site = rep(2, 3), period = rep(3, 3), seen_by = c("1", "2", "both"), count = 10:12, skill = c(7, 8, NA)
  ))
  expect_equal(config$data$site_periods, data.frame(site = c(1, 1, 2, 2), period = c(1, 2, 1, 3), snow = 1:4))
  expect_identical(config$options, list(double_observer = "independent"))
})

test_that("lines bring their lengths, and repeated surveys their availability", {
  frame <- unmarked_frame("unmarkedFrameGDS", y = matrix(1:8, 2), numPrimary = 2, survey = "line", unitsIn = "m",
                          tlength = c(100, 300), dist.breaks = c(0, 10, 20), siteCovs = data.frame(Length = 1:2))
  config <- convert("nmixture", frame, abundance = ~ 1)
  expect_identical(config$formulas, list(abundance = "~1 + offset(log(length))", availability = "~ 1"))
  expect_equal(config$data$sites$length, c(100, 300))
  expect_error(convert("nmixture", frame, abundance = ~ Length), "Rename it")
})

test_that("distances and passes are paired so that both margins hold", {
  joint <- matrix(paired(rbind(c(2, 0, 3)), rbind(c(4, 1)), 3, 2), 3)
  expect_equal(list(rowSums(joint), colSums(joint)), list(c(2, 0, 3), c(4, 1)))
})

test_that("a frame for another model is refused", {
  expect_error(nmixture(unmarked_frame("unmarkedFrameOccu", y = survey$y)), "cannot be read")
  expect_error(open_nmixture(unmarked_frame("unmarkedFramePCount", y = survey$y)), "is for nmixture")
})

test_that("RMark's histories keep their zeros, frequencies and intervals", {
  needs_engine()
  table <- data.frame(ch = c("111", "110", "101", "100", "011", "010"), freq = c(20, 25, 12, 43, 30, 50))
  fit <- cjs(list(data = table, model = "CJS", time.intervals = c(1, 2)), method = "mle", quiet = TRUE)
  p <- plogis(coef(fit, "recapture"))
  phi <- plogis(coef(fit, "survival"))^c(1, 2)
  last <- phi[2] * p
  chances <- c(phi[1] * c(p * last, p * (1 - last), (1 - p) * last), NA, last, 1 - last)
  chances[4] <- 1 - sum(chances[1:3])
  expect_equal(c(logLik(fit)), sum(table$freq * log(chances)))
  expect_error(cjs(list(data = table, model = "Burnham")), "Give its `data`")
})
