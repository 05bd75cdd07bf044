"""A likelihood as the sum of blocks, each a Density over its own copy of the values that it reads.

The blocks' terms and gradients are added in one order, by the thread that asked for them. So the result has
the same bits whichever threads worked on which blocks.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.bits import float_of
from mcmc_engine.kernels.compiler.handles import log_density, record
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.threads.locks import read_local


class Copies(NamedTuple):
    """Where each block's numbers lie: among those of all blocks, side by side, and in the whole's vector."""

    extents: Integers  # (blocks, 2): start and stop
    first_run: Integers  # (blocks + 1,)
    runs: Integers  # (runs, 3): its start among the blocks' numbers, its start in the whole, and its length


class BlockWork(NamedTuple):
    copies: Copies
    likelihoods: Integers  # (blocks, 1): handles
    inputs: Vector
    gradients: Vector
    terms: Vector  # (blocks,): NaN until it is done
    differentiate: Integers  # one number


class BlockSum(NamedTuple):
    work: BlockWork
    task: int  # the handle of `evaluate_block`
    sharing: int  # helpers.SHARING
    job: Vector  # two numbers
    zeroes_gradient: bool  # for a caller that does not


class BlockDraws(NamedTuple):
    copies: Copies
    whole_inputs: Vector
    inputs: Vector
    recorders: Integers  # (blocks, 1): handles
    places: Copies  # of what they draw
    drawn: Vector


@inner_kernel
def _copy_to_block(whole: Vector, copies: Copies, block: int, side_by_side: Vector) -> None:
    for run in range(copies.first_run[block], copies.first_run[block + 1]):
        target, source = side_by_side[copies.runs[run, 0] :], whole[copies.runs[run, 1] :]
        for i in range(copies.runs[run, 2]):
            target[i] = source[i]


@inner_kernel
def _add_from_block(side_by_side: Vector, copies: Copies, block: int, whole: Vector) -> None:
    for run in range(copies.first_run[block], copies.first_run[block + 1]):
        source, target = side_by_side[copies.runs[run, 0] :], whole[copies.runs[run, 1] :]
        for i in range(copies.runs[run, 2]):
            target[i] += source[i]


@bound_kernel
def evaluate_block(number: Vector, _: Vector, work: BlockWork) -> float:
    block = int(number[0])
    start, stop = work.copies.extents[block, 0], work.copies.extents[block, 1]
    gradient = work.gradients[start : stop if work.differentiate[0] else start]
    for i in range(gradient.size):
        gradient[i] = 0.0
    work.terms[block] = log_density(work.likelihoods[block, 0], work.inputs[start:stop], gradient)
    return 0.0


@bound_kernel
def sum_blocks(values: Vector, gradient: Vector, data: BlockSum) -> float:
    work, job, share_out = data.work, data.job, read_local(data.sharing)
    blocks, work.differentiate[0] = work.terms.size, gradient.size > 0
    for block in range(blocks):
        work.terms[block] = math.nan
    if share_out:
        for block in range(blocks):
            _copy_to_block(values, work.copies, block, work.inputs)
        job[0], job[1] = float_of(data.task), blocks
        log_density(share_out, job, job)
    if data.zeroes_gradient:
        for i in range(gradient.size):
            gradient[i] = 0.0
    total = 0.0
    for block in range(blocks):
        if math.isnan(work.terms[block]):
            _copy_to_block(values, work.copies, block, work.inputs)
            job[0] = block
            log_density(data.task, job, job)
        total += work.terms[block]
        if not total > -math.inf:
            return -math.inf
        if gradient.size:
            _add_from_block(work.gradients, work.copies, block, gradient)
    return total


@bound_kernel
def draw_blocks(rng: Generator, out: Vector, data: BlockDraws) -> None:
    """One block after another, since they share the chain's random stream."""
    for i in range(out.size):
        out[i] = 0.0
    for block in range(data.recorders.shape[0]):
        _copy_to_block(data.whole_inputs, data.copies, block, data.inputs)
        start, stop = data.places.extents[block, 0], data.places.extents[block, 1]
        record(data.recorders[block, 0], rng, data.drawn[start:stop])
        _add_from_block(data.drawn, data.places, block, out)
