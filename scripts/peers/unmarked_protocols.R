# Fits a protocol's case in unmarked, with standard errors, for a second or more.
# Prints the mean CPU seconds of a fit, and the log-likelihood with all its constants.
# Usage: Rscript unmarked_protocols.R CASE_DIR
suppressMessages(library(unmarked))
case <- commandArgs(TRUE)[1]
counts <- read.csv(file.path(case, "counts.csv"))
sites <- if (file.exists(file.path(case, "sites.csv"))) read.csv(file.path(case, "sites.csv"))
y <- matrix(counts$count, length(unique(counts$site)), byrow = TRUE)
left_out <- sum(lfactorial(y), na.rm = TRUE)
by_distance <- function(breaks, visits, ...)
  unmarkedFrameGDS(y, sites, dist.breaks = breaks, numPrimary = visits, survey = "point", unitsIn = "m", ...)

fit_once <- switch(basename(case),
  ovenbird = {
    frame <- unmarkedFrameMPois(y, sites, type = "removal"); left_out <- 0
    function() multinomPois(~ understory ~ understory + basal_area, frame)
  },
  double_observer = {
    observer <- list(observer = matrix(c("1", "2"), nrow(y), 2, byrow = TRUE)); left_out <- 0
    frame <- suppressWarnings(unmarkedFrameMPois(y, sites, observer, type = "double"))
    function() multinomPois(~ observer + cover ~ cover, frame)
  },
  scrub_jay = {
    frame <- by_distance(0:3 * 100, 1)
    function() gdistsamp(~ chaparral + I(chaparral^2) + elevation + offset(log(area)), ~ 1, ~ chaparral, frame, mixture = "NB", K = 150)
  },
  wagtail = {
    frame <- by_distance(0:6 * 50, 4, yearlySiteCovs = list(date = matrix(counts$date[counts$band == 1], ncol = 4, byrow = TRUE)))
    function() gdistsamp(~ potato + grass + openness, ~ date, ~ 1, frame, keyfun = "hazard", K = 50, starts = c(1, 0, 0, 0, 0, 0, 5, 1))
  },
  open_removal = {
    frame <- unmarkedFrameMMO(y, numPrimary = length(unique(counts$period)), type = "removal")
    function() multmixOpen(~ 1, ~ 1, ~ 1, ~ 1, frame, K = 30)
  })
cpu <- function() sum(proc.time()[1:2])
start <- cpu(); fit <- suppressWarnings(fit_once()); fits <- 1
if (cpu() - start < 10) {  # the first fit loads code, which would count against a quick one
  start <- cpu(); fits <- 0
  while (cpu() - start < 1) { fit <- suppressWarnings(fit_once()); fits <- fits + 1 }
}
cat((cpu() - start) / fits, sprintf("%.5f", -fit@negLogLike - left_out), "\n")
