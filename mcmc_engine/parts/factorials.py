"""Log factorials in plain NumPy, which spare a model's start the import of SciPy."""

import math

import numpy as np

from mcmc_engine.kernels.compiler.jit import Integers, Vector


def log_factorials(numbers: Vector | Integers) -> Vector:
    return np.array([math.lgamma(number + 1) for number in numbers], float)


def log_binomials(whole: Vector, chosen: Vector) -> Vector:
    return log_factorials(whole) - log_factorials(chosen) - log_factorials(whole - chosen)
