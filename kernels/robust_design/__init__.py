"""The likelihood of Pollock's robust design, with the states summed out, and its gradient.

An animal that is seen is onsite, so its history falls into independent factors:

    segments      from one period with a sighting (or from not yet entered) to the next, or to never again
    exposures  Π (1 − p) over the surveys that it sat through in a period with a sighting
    captures  Π p / (1 − p) over its captures

All segments that end in one period come from one backward recursion. Animals with the same rates form a
stratum, and the data are then the number of each segment and exposure: the cost is free of the animals.

Heterogeneity shifts logit p by u, which takes a few values, the nodes: a mixture's classes, or those
of a quadrature rule. A history with k captures then gains exp(k u), so histories that share their segments
and exposures form a run over k. Arrays by node are flat, with the node varying fastest.
"""
