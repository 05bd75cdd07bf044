"""Reference counts are dropped only where they cancel, and rounding never depends on addresses."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numba.core import lowering

from mcmc_engine.kernels.compiler.jit import kernel


def kernels():
    """Closures, so that they are compiled afresh and their code can be read."""
    scale = 2.0

    @kernel
    def borrows(pair):
        first, second = pair
        chosen = first[1:] if first[0] > 0 else second
        return scale * chosen[0]

    @kernel
    def gives_back(pair):
        return pair[int(scale) - 1][1:]

    @kernel
    def receives(pair):
        return borrows((gives_back(pair), pair[0]))

    @kernel
    def allocates(pair):
        return borrows((pair[0] * scale, pair[1].copy()))

    return {function.__name__: function for function in (borrows, gives_back, receives, allocates)}


@pytest.mark.parametrize(
    ("name", "counts"), [("borrows", False), ("gives_back", True), ("receives", True), ("allocates", True)]
)
def test_counts_stay_balanced(name, counts, monkeypatch):
    bodies, create_wrapper = {}, lowering.BaseLower.create_cpython_wrapper

    def note_body(lower, *arguments):
        bodies[lower.fndesc.qualname.rpartition(".")[2]] = str(lower.function)
        create_wrapper(lower, *arguments)

    monkeypatch.setattr(lowering.BaseLower, "create_cpython_wrapper", note_body)
    pair, function = (np.ones(3), np.ones(3)), kernels()[name]
    function(pair)
    before = [sys.getrefcount(array) for array in pair]
    for _ in range(5):
        function(pair)
    assert [sys.getrefcount(array) for array in pair] == before
    assert ("NRT_incref" in bodies[name]) == counts


@kernel
def store_and_sum(source, target, first):
    total = 0.0
    for i in range(source.size):
        target[first + i] = 0.1 * source[first + i]
        total += 0.3 * source[first + i]
    return total


def test_a_sum_does_not_depend_on_how_near_the_arrays_lie():
    for size in range(4, 70):
        memory = np.random.default_rng(size).lognormal(0, 3, 1000)
        assert (
            len(
                {
                    store_and_sum(memory[:size], memory[start : start + size], 0)
                    for start in (size, size + 3, 500)
                }
            )
            == 1
        )


def indexing_in_every_way(cube, line, start, stop, i, j):
    """Returns views, elements and a loop's sum, and then stores two elements."""
    total = 0.0
    for k in range(start, stop):
        total += k
    for k in range(stop):
        total += 0.5 * k
    views = line[start:stop], line[start:], line[:stop], cube[start:stop].ravel(), cube[i].ravel(), cube[i, j]
    numbers = cube[i, j, -1], line[i], line[-2], line[np.uint64(1)], float(cube[1:][:stop].size), total
    cube[j, i, 0], line[j] = 7, i > 0
    return views, numbers


def test_indexing_means_what_it_does_in_numpy():
    compiled, rng = kernel(indexing_in_every_way), np.random.default_rng(1)
    for _ in range(300):
        arrays = rng.normal(size=(3, 4, 2)), rng.normal(size=5)
        copies = [array.copy() for array in arrays]
        indices = [*rng.integers(-7, 8, 2).tolist(), *rng.integers(-3, 3, 2).tolist()]
        found, expected = compiled(*copies, *indices), indexing_in_every_way(*arrays, *indices)
        np.testing.assert_equal((found, *copies), (expected, *arrays))


_CACHE_A_CALLEE = """
from mcmc_engine.kernels.compiler.handles import GENERATOR, VECTOR, record, types
record.compile((types.int64, GENERATOR, VECTOR))
"""
_CALL_CALLER_AND_CALLEE = """
import numpy as np
from mcmc_engine.kernels.compiler.handles import Recorder
from mcmc_engine.kernels.posterior.recording import Recording, record_draw
out = np.zeros(1)
Recorder(record_draw, Recording(np.arange(3.0), np.array([2]), np.zeros(0), 0))(np.random.default_rng(), out)
print(out[0])
"""


def test_python_can_call_a_kernel_that_was_loaded_for_its_caller(tmp_path):
    environment = os.environ | {"MCMC_ENGINE_CACHE": str(tmp_path)}
    for program in (_CACHE_A_CALLEE, _CALL_CALLER_AND_CALLEE):
        done = subprocess.run(
            [sys.executable, "-c", program], env=environment, capture_output=True, text=True
        )
    assert done.stdout == "2.0\n", done.stderr
