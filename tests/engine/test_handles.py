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


class Mixed(NamedTuple):
    flag: bool
    small: np.int32
    line: Line
    nothing: None
    single: np.float32
    pair: tuple
    grid: np.ndarray
    record: np.void
    last: float


@bound_kernel
def unpacked(position, gradient, data):
    gradient[0], gradient[1], gradient[2] = data.flag, data.small, data.line.slopes[-1]
    gradient[3], gradient[4], gradient[5] = data.single, data.pair[1], data.grid[1, 2]
    data.record["seen"] += 1
    return data.last


def test_members_of_every_kind_reach_the_kernel_whatever_their_alignment():
    grid, records = np.arange(12.0).reshape(3, 4).T, np.zeros(2, [("seen", np.int64)])
    line = Line(True, np.arange(5, dtype=np.int8))
    data = Mixed(True, np.int32(-7), line, None, np.float32(0.5), (3, 2**40), grid, records[1], 1.25)
    found = np.zeros(6)
    assert Density(unpacked, data)([0.0], found) == 1.25
    assert found.tolist() == [1, -7, 4, 0.5, 2**40, 9]
    assert records["seen"].tolist() == [0, 1]
