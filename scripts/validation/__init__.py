"""The parts of scripts/validate.py."""

LEVEL = 0.01  # the chance, at most, that a right engine fails the whole calibration
