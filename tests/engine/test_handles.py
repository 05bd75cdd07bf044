import gc
from typing import NamedTuple

import numpy as np
import pytest

from mcmc_engine.kernels.compiler.handles import Density, log_density
from mcmc_engine.kernels.compiler.jit import bound_kernel, inner_kernel, kernel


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


def test_a_handle_keeps_its_data_alive():
    handle = Density(line, Line(False, np.full(100_000, 3.0))).handle
    gc.collect()
    assert log_density(handle, np.ones(1), np.zeros(0)) == 3


def test_the_bare_number_of_a_collected_handle_raises():
    number = int(Density(line, Line(False, np.ones(2))).handle)
    gc.collect()
    with pytest.raises(ReferenceError):
        log_density(number, np.ones(1), np.zeros(0))


@pytest.mark.parametrize("decorator", [inner_kernel, bound_kernel])
def test_python_can_call_any_kernel(decorator):
    def total(numbers):
        return numbers[0] + numbers[1]

    assert decorator(total)(np.array([1.0, 2.0])) == 3
