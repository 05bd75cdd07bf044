"""Marked animals: their rates, and the factors of the likelihood of capture histories."""
