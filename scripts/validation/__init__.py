"""The parts of scripts/validate.py."""

LEVEL = 0.01  # a study fails with a p-value under this twice, the second time in fresh replicates
