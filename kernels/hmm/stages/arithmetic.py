"""Arithmetic on rates, for all years at once, and its adjoint.

A program is a list of operations, each of which fills the row of its own number. One that loads a rate
reads a row of slots; the others read earlier rows.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, inner_kernel
from mcmc_engine.kernels.numerics.elementary import exp

CONSTANT, LOAD, LOAD_LOG, LOAD_LOGIT, ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, EXP = range(10)
_LARGEST_LOG = 200.0  # leaves room for a product of a few rates


class Program(NamedTuple):
    operations: Integers  # (rows, 3): the code, and its two operands
    slots: Integers  # (rates, years), in the values
    results: Matrix  # (rows, years); scratch, but for the constants
    by_results: Matrix  # scratch


@inner_kernel
def _load(code: int, slots: Integers, values: Vector, out: Vector) -> None:
    for t in range(out.size):
        out[t] = values[slots[t]]
    if code != LOAD:
        bounded = 1.0 if code == LOAD_LOGIT else 0.0
        for t in range(out.size):
            rate = exp(min(out[t], _LARGEST_LOG))
            out[t] = rate / (1.0 + bounded * rate)


@inner_kernel
def run_program(program: Program, values: Vector) -> None:
    rows, years = program.results, program.results.shape[1]
    for row in range(rows.shape[0]):
        code, a, b = program.operations[row, 0], program.operations[row, 1], program.operations[row, 2]
        if code == CONSTANT:
            continue
        if code <= LOAD_LOGIT:
            _load(code, program.slots[a], values, rows[row])
            continue
        out, left, right = rows[row], rows[a], rows[b]
        if code <= SUBTRACT:
            sign = 1.0 if code == ADD else -1.0
            for t in range(years):
                out[t] = left[t] + sign * right[t]
        elif code == MULTIPLY:
            for t in range(years):
                out[t] = left[t] * right[t]
        elif code == DIVIDE:
            for t in range(years):
                out[t] = left[t] / right[t]
        else:
            for t in range(years):
                out[t] = math.exp(left[t]) if code == EXP else left[t] ** right[t]


@inner_kernel
def pull_back_program(program: Program, gradient: Vector) -> None:
    """Add to the values' gradient what by_results implies."""
    rows, by_rows, years = program.results, program.by_results, program.results.shape[1]
    for row in range(rows.shape[0] - 1, -1, -1):
        code, a, b = program.operations[row, 0], program.operations[row, 1], program.operations[row, 2]
        out, by_out = rows[row], by_rows[row]
        if code == CONSTANT:
            continue
        if code <= LOAD_LOGIT:
            slots, bounded = program.slots[a], 1.0 if code == LOAD_LOGIT else 0.0
            for t in range(years):
                slope = 1.0 if code == LOAD else out[t] * (1.0 - bounded * out[t])
                gradient[slots[t]] += by_out[t] * slope
            continue
        left, right, by_left, by_right = rows[a], rows[b], by_rows[a], by_rows[b]
        if code <= SUBTRACT:
            sign = 1.0 if code == ADD else -1.0
            for t in range(years):
                by_left[t] += by_out[t]
                by_right[t] += sign * by_out[t]
        elif code == MULTIPLY:
            for t in range(years):
                by_left[t] += by_out[t] * right[t]
                by_right[t] += by_out[t] * left[t]
        else:
            for t in range(years):
                if code == DIVIDE:
                    by_left[t] += by_out[t] / right[t]
                    by_right[t] -= by_out[t] * out[t] / right[t]
                elif code == EXP:
                    by_left[t] += by_out[t] * out[t]
                elif left[t] > 0.0:
                    by_left[t] += by_out[t] * right[t] * out[t] / left[t]
                    by_right[t] += by_out[t] * out[t] * math.log(left[t])
                else:
                    by_left[t] += by_out[t] * right[t] * left[t] ** (right[t] - 1.0)
