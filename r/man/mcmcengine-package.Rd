\name{mcmcengine-package}
\alias{mcmcengine}
\alias{mcmcengine-package}
\title{Fast, exact Bayesian wildlife-population models}
\description{
Fits models from data frames and formulas, with no model code and no initial values. All modelling is done
by the program \command{mcmc-engine}, in a process of its own, so a crash cannot end the R session.

Begin with \code{\link{install_engine}}, and then \code{\link{nmixture}} or another of the \link{models}.
The manual in the project's folder \file{docs} describes each model, its tables and its options.
}
\section{Conditions}{
Each of the engine's findings has a code, which \code{\link{findings}} shows. It is raised as an error, a
warning or a message of the classes \code{mcmcengine_CODE} and \code{mcmcengine_error},
\code{mcmcengine_warning} or \code{mcmcengine_message}. Progress comes as messages of the class
\code{mcmcengine_progress}.

Escape or Ctrl-C saves the run, and then interrupts R as usual. The interrupt has the class
\code{mcmcengine_interrupt}, and its \code{file} is the run file. \code{\link{resume}()} goes on.
}
