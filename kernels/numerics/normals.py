"""Many standard normals at once: Box and Muller's transform in SIMD, several times faster than one by one.

The uniforms are a SplitMix64 sequence (Steele, Lea and Flood 2014), seeded from the chain's stream at
each call, so there is no state to save.
"""

import math

import numpy as np

from mcmc_engine.kernels.compiler.jit import Generator, inner_kernel, scalar_kernel
from mcmc_engine.kernels.compiler.simd import Address, at
from mcmc_engine.kernels.numerics.elementary import log

_GOLDEN, _FIRST, _SECOND = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


@scalar_kernel
def _uniform(seed: np.uint64, index: int) -> float:
    bits = seed + np.uint64(index) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    bits ^= bits >> np.uint64(31)
    return (float(np.int64(bits >> np.uint64(12))) + 0.5) * 2.0**-52


@inner_kernel
def fill_normal(rng: Generator, out: Address, count: int) -> None:
    seed, half = np.uint64(rng.random() * 2.0**53), count // 2
    second = at(out, half)
    for i in range(half):
        radius = math.sqrt(-2.0 * log(_uniform(seed, 2 * i)))
        # The series are for a quarter of the angle, which is then doubled twice.
        x = (_uniform(seed, 2 * i + 1) - 0.5) * (math.pi / 2)
        z = x * x
        sine = x * (
            1 - z * (1 / 6) * (1 - z * (1 / 20) * (1 - z * (1 / 42) * (1 - z * (1 / 72) * _sine_tail(z))))
        )
        cosine = math.sqrt(1.0 - sine * sine)
        sine, cosine = 2.0 * sine * cosine, 1.0 - 2.0 * sine * sine
        out[i], second[i] = radius * 2.0 * sine * cosine, radius * (1.0 - 2.0 * sine * sine)
    if count % 2:
        out[count - 1] = rng.standard_normal()


@scalar_kernel
def _sine_tail(z: float) -> float:
    return 1 - z * (1 / 110) * (1 - z * (1 / 156) * (1 - z * (1 / 210)))
