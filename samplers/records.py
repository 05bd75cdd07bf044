"""Named numbers that Python and kernels both change in place, and the statistics that every move reports."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.kernels.compiler.jit import Record, Vector

# ArviZ's names: the log density, the mean chance of acceptance, the evaluations, and 1 after a divergence.
STATISTICS = ("lp", "acceptance_rate", "n_steps", "diverging")


def new_record(*names: str) -> Record:
    """Floats, all 0 at first, which are read and written as record["name"]."""
    return np.zeros(1, [(name, np.float64) for name in names])[0]


def fields_of(record: Record) -> dict[str, NDArray[Any]]:
    """A view of each field, for a step's state."""
    return {name: record.base[name] for name in record.dtype.names}


def as_vector(record: Record) -> Vector:
    """A view of all fields, in order."""
    return record.base.view(np.float64)
