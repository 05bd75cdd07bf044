\name{report}
\alias{report}
\alias{compare}
\alias{gof}
\alias{derive}
\title{Report, compare and check fits, and derive totals and trends}
\description{
\code{report} writes one HTML page. \code{compare} ranks fits to the same data by PSIS-LOO and WAIC.
\code{gof} makes posterior predictive checks. \code{derive} gives totals, densities, changes and trends.
}
\usage{
report(fit, file = NULL, title = NULL, overwrite = FALSE,
       open = interactive(), ...)
compare(..., flags = list())
gof(fit, ...)
derive(fit, variable, between = NULL, ...)
}
\arguments{
\item{fit}{A fit, or the path of its run file.}
\item{file}{The page. By default, beside the run file.}
\item{title}{The page's heading.}
\item{overwrite}{Whether an existing page may be replaced.}
\item{open}{Whether to show it in the browser.}
\item{variable}{A name from \code{fit$variables}.}
\item{between}{Two periods or groups to compare.}
\item{...}{For \code{compare}, fits, or one list of them, which may be named. For the others, flags of the
engine's command, as in \code{by = "region"}, \code{sum_over = "group"} or \code{trend = TRUE}.}
\item{flags}{Such flags for \code{compare}, as in \code{list(draws = 1000)}.}
}
\value{\code{report} gives the path of the page. The others give a data frame. That of \code{compare} has
each unit's scores in its attribute \code{pointwise}.}
\examples{
\dontrun{
compare(poisson = fit, overdispersed = other)
derive(fit, "abundance", by = "habitat")
}
}
