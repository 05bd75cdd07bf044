"""One runnable example for each model, with simulated data."""
