\name{run_config}
\alias{run_config}
\alias{open_run}
\alias{resume}
\title{Run a YAML file, open a run, or go on with one}
\description{
\code{run_config} fits the model that a config describes. \code{open_run} opens a run file, however it was
made. \code{resume} finishes a stopped run or lengthens a finished one, with the draws that an unbroken run
would have had.
}
\usage{
run_config(config, output = NULL, settings = list(),
           method = c("mcmc", "mle", "check"), overwrite = FALSE,
           threads = NULL, quiet = FALSE)
open_run(file)
resume(fit = NULL, draws = NULL, threads = NULL, quiet = FALSE)
}
\arguments{
\item{config}{The path of a YAML file.}
\item{output}{The run file. By default, the config's own.}
\item{settings}{Values that override the config, by dotted key, as in
\code{list(sampling.draws = 4000, formulas.detection = ~ wind)}.}
\item{method, overwrite, threads, quiet}{As in \code{\link{fit_model}}.}
\item{file}{The path of a run file.}
\item{fit}{A fit, or the path of its run file. By default, the last run of this session.}
\item{draws}{The draws that each chain is to have in all.}
}
\value{A \link[=summary.mcmcengine_fit]{fit}.}
\examples{
\dontrun{
engine("init", "nmixture", "birds")
fit <- run_config("birds/config.yaml", "birds.h5")
fit <- resume(fit, draws = 4000)
}
}
