"""Field protocols: how the animals at a unit become data."""
