from typing import NamedTuple

import numpy as np
import pytest

from mcmc_engine.kernels.handles import Density
from mcmc_engine.kernels.jit import kernel


class Line(NamedTuple):
    negated: bool
    slopes: np.ndarray


@kernel
def line(position, gradient, data):
    if position[0] < 0:
        raise ValueError("negative")
    return data.slopes[1] * position[0] * (-1.0 if data.negated else 1.0)


def test_data_are_shared_and_typed_by_their_layout():
    slopes = np.arange(4.0)
    whole, strided = Density(line, Line(True, slopes)), Density(line, Line(False, slopes[::2]))
    slopes += 1
    assert (whole([10.0]), strided([10.0])) == (-20, 30)


def test_exceptions_pass_through_a_handle():
    with pytest.raises(ValueError, match="negative"):
        Density(line, Line(False, np.ones(2)))([-1.0])


def test_data_that_cannot_be_borrowed_are_refused():
    with pytest.raises(TypeError, match="not a list"):
        Density(line, Line(False, [1.0, 2.0]))
