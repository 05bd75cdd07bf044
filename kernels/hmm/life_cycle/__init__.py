"""The integrated population model.

likelihood joins the marked animals (fates) and the nests to the counts, whose hidden chain is the
cycle. That chain is summed on a lattice within the Laplace approximation's windows (smoothing has the
backward passes), or over all states if the population is small; or it is estimated without bias.
Other cycles, and this one when it has many parameters, go to the filters of ../stages.
"""
