# Fits the mallard case in unmarked, with its default bound, and prints the mean CPU seconds of a fit.
# Usage: Rscript unmarked_mallard.R CASE_DIR FITS
suppressMessages(library(unmarked))
args <- commandArgs(TRUE)
counts <- read.csv(file.path(args[1], "counts.csv"))
frame <- unmarkedFramePCount(matrix(counts$count, ncol = 3, byrow = TRUE), read.csv(file.path(args[1], "sites.csv")), counts[c("ivel", "date")])
seconds <- system.time(gcFirst = FALSE, for (i in seq_len(as.integer(args[2]))) {
  fit <- suppressWarnings(pcount(~ ivel + date + I(date^2) ~ length + elev + forest, frame))
})
cat(sum(seconds[1:2]) / as.integer(args[2]), -fit@negLogLike, "\n")
