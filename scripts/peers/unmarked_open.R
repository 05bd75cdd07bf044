# Prints pcountOpen's log-likelihood of an open case at fixed coefficients, and the CPU seconds of one.
# Usage: Rscript unmarked_open.R CASE_DIR DYNAMICS SURVIVAL_FORMULA DETECTION_FORMULA BOUND COEFFICIENT...
# The coefficients are those of abundance (~ elevation), recruitment, survival and detection.
suppressMessages(library(unmarked))
args <- commandArgs(TRUE)
counts <- read.csv(file.path(args[1], "counts.csv"))
sites <- read.csv(file.path(args[1], "sites.csv"))
counts <- counts[order(match(counts$site, sites$site), counts$period, counts$visit), ]
periods <- length(unique(counts$period))
survival <- as.formula(args[3]); detection <- as.formula(args[4]); starts <- as.numeric(args[-(1:5)])
yearly <- setdiff(all.vars(survival), names(sites))
frame <- unmarkedFramePCO(
  matrix(counts$count, nrow(sites), byrow = TRUE), sites, counts[all.vars(detection)],
  if (length(yearly)) counts[counts$visit == 1, yearly, drop = FALSE], numPrimary = periods
)

# The function that pcountOpen would optimise is caught on its way in, so that its set-up is not timed.
objective <- NULL
invisible(suppressMessages(trace("optim", quote(objective <<- fn), print = FALSE, where = asNamespace("unmarked"))))
fit <- suppressWarnings(pcountOpen(~ elevation, ~ 1, survival, detection, frame, K = as.integer(args[5]),
  dynamics = args[2], starts = starts, se = FALSE, control = list(maxit = 0)))
calls <- 0; began <- sum(proc.time()[1:2])
while (sum(proc.time()[1:2]) - began < 2) { value <- objective(starts); calls <- calls + 1 }
cat(sprintf("%.8f %.8g\n", -value, (sum(proc.time()[1:2]) - began) / calls))
