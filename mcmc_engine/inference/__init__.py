"""From a model to estimates: its target density, chains, maximum likelihood and calibration."""
