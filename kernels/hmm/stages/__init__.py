"""A population of any life cycle, whose stages are joined by flows and seen through counts.

structure holds the cycle, and arithmetic computes its flows' rates. kalman approximates the counts'
likelihood, with an exact adjoint. particles estimates the true likelihood without bias and draws the
flows, led by guide and flow_draws. The ratio of the two weighs an exchange chain, which makes the
posterior exact. docs/developers/life-cycles.md says more.
"""
