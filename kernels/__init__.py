"""Numba numerics: arrays in, arrays out."""
