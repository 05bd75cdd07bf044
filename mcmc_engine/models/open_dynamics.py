"""One step of an open population in plain NumPy, for simulations, checks and new places.

    N′ = Binomial(N, survival) + Poisson(recruits)

kernels/hmm/dynamics/open_nmixture.py has the same dynamics for the likelihood.
"""

from collections.abc import Mapping

import numpy as np

from mcmc_engine.kernels.compiler.jit import Array

_LARGEST_EXPONENT = 100.0  # of the growth per head, so that it stays finite
_TINY = 1e-300


def survival_and_recruits(
    dynamics: str, before: Array, initial: Array, rates: Mapping[str, Array], gap: Array | float
) -> tuple[Array | float, Array]:
    """The chance of surviving a step of this length, and its mean recruits, given the animals before it.

    initial is the site's rate of abundance, and rates has the step's own, for one unit of time.
    """
    immigrants = rates.get("immigration", 0.0)
    if dynamics == "trend":
        return 0.0, rates["growth"] ** gap * before + immigrants
    if dynamics in ("ricker", "gompertz"):
        size, capacity = before, rates["capacity"]
        if dynamics == "gompertz":
            size, capacity = np.log1p(size), np.log1p(capacity)
        exponent = rates["growth"] * (1 - size / np.maximum(capacity, _TINY))
        return 0.0, np.exp(np.minimum(exponent, _LARGEST_EXPONENT)) * before + immigrants
    survival = rates["survival"] ** gap
    if dynamics == "constant":
        # Each unit of time adds recruits, which must survive the rest of the step: a geometric sum.
        loss = 1 - rates["survival"]
        units = np.divide(1 - survival, loss, out=np.full(loss.shape, gap, float), where=loss > 0)
        return survival, rates["recruitment"] * units
    if dynamics == "no_trend":
        return survival, (1 - survival) * initial
    return survival, rates["recruitment"] * before + immigrants
