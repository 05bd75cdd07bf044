\name{install_engine}
\alias{install_engine}
\alias{find_engine}
\alias{engine}
\title{Install, find and call the engine}
\description{
\code{install_engine} installs or updates \command{mcmc-engine} with \command{uv}, which fetches Python if
the machine has none. All goes into the folder \code{tools::R_user_dir("mcmcengine")}, apart from uv's own
files. Nothing is ever installed unasked.

\code{find_engine} takes the first of the option \code{mcmcengine.command}, the environment variable
\env{MCMC_ENGINE}, that installation, the \env{PATH}, and the folders where installers put programs. The
option may be several words, as in \code{c("python", "-m", "mcmc_engine")}.

\code{engine} runs any of the engine's commands.
}
\usage{
install_engine(source, extras = character(), quiet = FALSE)
find_engine()
engine(..., quiet = FALSE)
}
\arguments{
\item{source}{The folder of a clone of the project, a wheel, or a \code{git+} URL.}
\item{extras}{The engine's optional parts, such as \code{"cluster"}.}
\item{quiet}{Whether to hide progress.}
\item{...}{The words of the command. No shell reads them, so they need no quoting.}
}
\value{\code{install_engine} and \code{find_engine} give the program's path. \code{engine} gives the
command's JSON answer as a list, in which \code{findings} and each of \code{tables} is a data frame.}
\examples{
\dontrun{
install_engine("~/mcmc-engine")
engine("batch", "birds.yaml", "--by", "species")$tables$summary
}
}
