\name{draws}
\alias{draws}
\title{The draws of a fit}
\description{
\code{draws} gives an array. A fit also converts with \code{as_draws}, \code{as_draws_array},
\code{as_draws_df}, \code{as_draws_list}, \code{as_draws_matrix} and \code{as_draws_rvars} of the package
\pkg{posterior}, and with \code{as.mcmc.list} of \pkg{coda}. Each takes \code{variables}.
}
\usage{draws(fit, variables = NULL)}
\arguments{
\item{fit}{A fit, or the path of its run file.}
\item{variables}{Names from \code{fit$variables}. By default, those of the summary.}
}
\details{Some large variables, such as a spatial field, are stored for every few draws. If one is asked
for, the other variables are thinned to the same draws.}
\value{An array of iterations by chains by quantities, which are named as the rows of the summary.}
\examples{
\dontrun{
posterior::as_draws_df(fit, c("detection_coef", "abundance"))
}
}
