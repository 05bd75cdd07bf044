\name{table_entry}
\alias{table_entry}
\title{A table, with keys that say how to read it}
\description{Gives a table the keys that an entry under a config's \code{data} may have.}
\usage{table_entry(x, ...)}
\arguments{
\item{x}{A data frame, a matrix, or the path of a file.}
\item{...}{Keys such as \code{columns}, \code{where}, \code{sheet} and \code{visits_per_period}.}
}
\value{An object to give as a table to any of the \link{models}.}
\examples{
records <- data.frame(Plot = "A", visit = 1:2, species = "Wren", count = 3:4)
counts <- table_entry(records, columns = c(site = "Plot"), where = c(species = "Wren"))
}
