\name{summary.mcmcengine_fit}
\alias{summary.mcmcengine_fit}
\alias{coef.mcmcengine_fit}
\alias{predict.mcmcengine_fit}
\alias{plot.mcmcengine_fit}
\alias{findings}
\title{Estimates, predictions and pictures of a fit}
\description{
A fit is a list with the run's \code{file}, \code{model}, \code{config} and \code{variables}, and whether it
has \code{converged}. The draws stay in the file until they are asked for.
}
\usage{
\method{summary}{mcmcengine_fit}(object, variables = NULL, ...)
\method{coef}{mcmcengine_fit}(object, rate = NULL, ...)
\method{predict}{mcmcengine_fit}(object, newdata, rate = NULL, level = 0.95,
        random = c("fitted", "zero", "average"), ...)
\method{plot}{mcmcengine_fit}(x, y = NULL, ..., file = NULL, size = NULL, overwrite = FALSE)
findings(fit)
}
\arguments{
\item{object, x, fit}{A fit.}
\item{variables}{Names from \code{fit$variables}. By default, the main ones.}
\item{rate}{The name of a formula, such as \code{"detection"}. By default, all that apply.}
\item{newdata}{A data frame with a row for each prediction, or the path of a file.}
\item{level}{The probability within the interval.}
\item{random}{Random terms are at each row's level, left out, or averaged over.}
\item{y}{The kind of picture, such as \code{"series"}, \code{"map"}, \code{"effect"},
\code{"random_effects"}, \code{"posterior"}, \code{"trace"}, \code{"rank"}, \code{"fit"} or
\code{"residuals"}. By default, the first that the model has.}
\item{...}{For \code{plot}, the names that the picture takes, in order. For \code{predict}, further flags
of the engine's command, such as \code{total = TRUE}.}
\item{file}{A \file{.png}, \file{.pdf} or \file{.svg} file to write, in place of drawing on the device.}
\item{size}{The width and height of that picture, in inches.}
\item{overwrite}{Whether an existing \code{file} may be replaced.}
}
\value{
\code{summary} gives a data frame with a row for each quantity, named as in \code{detection_coef[wind]}.
\code{coef} gives the posterior means of the coefficients, on the link scale. \code{predict} gives
\code{newdata} with each rate's estimates, on the rate's own scale. \code{findings} gives a data frame of
the \code{level}, \code{code} and \code{text} of each problem, warning and note.
}
\examples{
\dontrun{
predict(fit, data.frame(wind = 0:4), "detection")
plot(fit, "effect", "detection", "wind")
}
}
