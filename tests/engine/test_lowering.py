"""Reference counts are dropped only where they cancel, and rounding never depends on addresses."""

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
