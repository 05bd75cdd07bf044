\name{models}
\alias{models}
\alias{nmixture}
\alias{open_nmixture}
\alias{known_fate_nmixture}
\alias{trend_nmixture}
\alias{cjs}
\alias{jolly_seber}
\alias{closed_captures}
\alias{robust_design}
\alias{integrated}
\alias{spatiotemporal}
\alias{fit_model}
\title{Fit a model}
\description{
\tabular{ll}{
\code{nmixture} \tab Repeated counts, distances, removals or two observers, at many sites \cr
\code{open_nmixture} \tab The same over years, with survival and recruitment \cr
\code{known_fate_nmixture} \tab Counts of groups, some of whose members are tracked \cr
\code{trend_nmixture} \tab Repeated counts of one population over time \cr
\code{cjs} \tab Survival from capture histories, in one state or several \cr
\code{jolly_seber} \tab Survival, entry and abundance from capture histories \cr
\code{closed_captures} \tab Abundance of a closed population \cr
\code{robust_design} \tab Pollock's robust design \cr
\code{integrated} \tab Counts with recaptures, recoveries and productivity \cr
\code{spatiotemporal} \tab Survey counts on a grid \cr
\code{fit_model} \tab Any model by name. The others pass their further arguments to it
}
}
\usage{
nmixture(counts, sites = NULL, ...)
open_nmixture(counts, sites = NULL, ...)
known_fate_nmixture(counts, fates, ...)
trend_nmixture(counts, ...)
cjs(histories, ...)
jolly_seber(histories, ...)
closed_captures(histories, ...)
robust_design(histories, ...)
integrated(...)
spatiotemporal(counts, cells, ...)

fit_model(.model, ..., data = list(), formulas = list(), options = list(),
          priors = list(), chains = NULL, warmup = NULL, draws = NULL,
          thin = NULL, seed = NULL, sampling = list(),
          method = c("mcmc", "mle", "check"), output = NULL,
          overwrite = FALSE, threads = NULL, quiet = FALSE)
}
\arguments{
\item{counts}{A table, long or wide. For counts at sites, also a matrix of sites by visits, a list of such
matrices with the counts first, as in \code{list(count = y, wind = w)}, or an \code{unmarkedFrame}.}
\item{sites, fates, cells}{Tables. A table is a data frame, the path of a file, or a \code{\link{table_entry}}.}
\item{histories}{A table, such as RMark's with its column \code{ch}; the list from RMark's
\code{process.data}; or the path of a MARK file.}
\item{...}{Named formulas, further tables and options, told apart by what they are, as in
\code{detection = ~ wind, periods = p, mixture = "NB"}. One name may serve twice. Write an option that is a
list of one item with \code{list()}.}
\item{.model}{The name of a model that the engine has.}
\item{data, formulas, options}{The same in named lists, for programs.}
\item{priors}{A list of texts by variable, as in \code{list(detection_coef = "normal(0, 1.5)")}.}
\item{chains, warmup, draws, thin}{By default 4 chains, each with 1,000 iterations of warm-up and 1,000 draws.}
\item{seed}{By default it is drawn from R's generator, so \code{\link{set.seed}} makes a fit repeatable.}
\item{sampling}{Other keys of a config's \code{sampling}, as in \code{list(target_ess = 2000)}.}
\item{method}{\code{"mle"} maximises the likelihood. \code{"check"} only says how the data were understood.}
\item{output}{The run file, which holds the draws. By default it is temporary, and goes with the R session.}
\item{overwrite}{Whether an existing \code{output} may be replaced.}
\item{threads}{The cores to use. By default, all.}
\item{quiet}{Whether to hide progress and notes. Warnings are raised all the same.}
}
\details{
A formula reads only the columns of the tables, and no variable of the R session. A factor keeps the order
of its levels, so its first is the baseline. Text such as \code{"NA"} or \code{"."} counts as missing.

Counts without a column \code{site} go with the rows of \code{sites} by their names if they have any in
common, and otherwise by their order.
}
\value{A \link[=summary.mcmcengine_fit]{fit}. With \code{method = "mle"}, an object with the methods
\code{summary}, \code{coef} and \code{logLik}, and so \code{AIC}, and the data frames \code{rates} and
\code{abundance}.}
\examples{
\dontrun{
s <- data.frame(elev = rnorm(100))
y <- matrix(rbinom(300, rpois(100, exp(1 + 0.5 * s$elev)), 0.6), 100)
fit <- nmixture(counts = y, sites = s, abundance = ~ elev)
summary(fit)
}
}
