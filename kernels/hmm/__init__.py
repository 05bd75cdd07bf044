"""Likelihoods whose hidden states are summed out, and the exact draws of those states."""
