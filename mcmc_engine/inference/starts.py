"""Where the search for a model's modes starts, what it may spend, and what the run file keeps of it."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcmc_engine.inference.target import Target
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.parts.symmetries import Symmetry, at_level
from mcmc_engine.samplers.modes import Mode, find_mode
from mcmc_engine.samplers.search import ModeSearch, Start, log_mass

# Evaluations: about a tenth of what a default run makes, which grows with the dimension.
_BUDGET, _BUDGET_PER_DIMENSION, _MOST_DIMENSIONS = 300, 12, 250
_LEAST_DISPERSED, _MOST_DISPERSED = 3, 24
_MOST_SUMMITS = 8
_SPREAD = 2.0  # of dispersed starts, in the position's units: a probability from 0.12 to 0.88
_EXTREME_LOGIT = 2.5
_SHOULDER_DEPTH = 6.0  # in log density; a point that is lower needs a vast volume to hold any mass


@dataclass
class Found:
    """modes are in falling order of their mass by Laplace's approximation."""

    modes: list[Mode]
    starts: int
    shoulders: Sequence[Vector] = ()  # points that are no peaks, and yet nearly as high as the best

    @property
    def log_masses(self) -> Vector:
        return np.array([log_mass(mode) for mode in self.modes])

    def record(self, target: Target, log_masses: Vector, sampled: list[int]) -> dict[str, Any]:
        """As JSON can hold it. The modes that are sampled come first, as `mode` numbers them."""
        log_shares = log_masses - np.logaddexp.reduce(log_masses)
        scalars = [parameter for parameter in target.model.parameters.all.values() if parameter.priors]
        modes = []
        for k in [*sampled, *(k for k in range(len(self.modes)) if k not in sampled)]:
            values = target.values_at(self.modes[k].position)
            modes.append(
                {
                    "log_density": float(self.modes[k].log_density),
                    "log_share": float(log_shares[k]),
                    "parameters": {parameter.name: parameter.of(values).tolist() for parameter in scalars},
                }
            )
        return {"starts": self.starts, "sampled": len(sampled), "modes": modes}


def find_modes(target: Target, rng: Generator, tolerance: float = 1e-4, is_brief: bool = False) -> Found:
    """Climb from the default start, from the model's symmetries at each mode, and from dispersed starts.

    It fits the terms' coordinates, so the modes hold for this target alone.
    A brief search tries only the first few dispersed starts.
    """
    guess = target.position.copy()
    first = target.find_mode(rng, tolerance)
    with np.errstate(all="ignore"):
        search = _new_search(target, first, rng)
        approximation = target.model.for_search()
        if approximation is None:
            _explore(search, target, guess, rng, is_brief)
        else:
            _follow_approximation(search, target, Target(approximation), rng)
        modes = sorted(search.modes, key=log_mass, reverse=True)
        if target.coordinates and modes[0] is not first:
            modes = _in_coordinates_of_the_first(target, modes, rng)
    lowest = search.best.log_density - _SHOULDER_DEPTH
    return Found(modes, search.starts, [point for value, point in search.waypoints if value > lowest])


def _new_search(target: Target, first: Mode, rng: Generator) -> ModeSearch:
    usual = target.model.likelihood_cost(target.values_at(first.position))

    def cost(position: Vector) -> float:
        if usual is None:
            return 1.0
        here = target.model.likelihood_cost(target.values_at(position)) or usual
        return max(here / usual, 1.0) if math.isfinite(here) else math.inf

    return ModeSearch(target.differentiable, first, rng, cost)


def _explore(search: ModeSearch, target: Target, guess: Vector, rng: Generator, is_brief: bool) -> None:
    budget = _BUDGET + _BUDGET_PER_DIMENSION * min(guess.size, _MOST_DIMENSIONS)

    def follow(start: Start) -> None:
        mode = search.try_start(start) if len(search.modes) < _MOST_SUMMITS else None
        if mode is not None:
            for reflected in symmetric_starts(target, mode.position):
                if search.spent < 2 * budget:
                    follow(reflected)

    for start in symmetric_starts(target, search.best.position):
        follow(start)
    dispersed = itertools.islice(_dispersed_starts(target, search, guess, rng), _MOST_DISPERSED)
    for tried, start in enumerate(dispersed):
        if tried >= _LEAST_DISPERSED and (is_brief or search.spent > budget):
            break
        follow(start)


def _follow_approximation(search: ModeSearch, target: Target, rough: Target, rng: Generator) -> None:
    """Search the approximation, and climb the real density from each of its modes."""
    found = find_modes(rough, rng, tolerance=1e-2, is_brief=True)
    for mode in found.modes:
        values = rough.values_at(mode.position)
        draw = {name: parameter.of(values) for name, parameter in rough.model.parameters.all.items()}
        position = target.position_of(target.model.parameters.values_from(draw))
        search.try_start(Start(position, np.zeros(position.size, bool)))
    search.starts += found.starts


def symmetric_starts(target: Target, position: Vector) -> list[Start]:
    values = target.values_at(position).copy()
    starts = (_start_at(target, position, symmetry) for symmetry in target.model.symmetries(values))
    return [start for start in starts if start.held.any()]


def _start_at(target: Target, position: Vector, symmetry: Symmetry) -> Start:
    """A value that is fixed, or that its prior forbids, stays as it was."""
    values, named = target.values_at(position).copy(), np.zeros(target.values.size, bool)
    for name, wanted in symmetry.items():
        parameter = target.model.parameters.all[name]
        is_free = np.array([not prior.is_fixed for prior in parameter.priors] or [True])
        parameter.of(values)[:] = np.where(is_free, wanted, parameter.of(values))
        named[slice(*parameter.span)] = True
    moved, slots = target.position_of(values), target.layout.scalars.slots
    held = np.abs(moved - position) > 1e-9
    held[: slots.size] = named[slots]
    held &= np.isfinite(moved)
    return Start(np.where(held, moved, position), held)


def _dispersed_starts(target: Target, search: ModeSearch, guess: Vector, rng: Generator) -> Iterator[Start]:
    """By turns: every scalar at random; one parameter held at random; one probability held near 0 or 1."""
    parameters, slots = target.model.parameters, target.layout.scalars.slots
    blocks = [
        np.flatnonzero((p.span.start <= slots) & (slots < p.span.stop)) for p in parameters.all.values()
    ]
    blocks = [block for block in blocks if block.size]
    spreads = np.full(slots.size, _SPREAD)
    for rate in parameters.rates.values():
        slopes = np.delete(np.arange(*rate.coefficients.span), rate.design.intercepts)
        # Together a rate's slopes move it as far as one would.
        spreads[np.isin(slots, slopes)] /= np.sqrt(max(slopes.size, 1))
    extremes = [
        at_level(rate, level)
        for level in (_EXTREME_LOGIT, -_EXTREME_LOGIT)
        for rate in parameters.rates.values()
        if rate.link == "logit"
    ]
    while blocks:
        position, held = guess.copy(), np.zeros(guess.size, bool)
        position[: slots.size] += spreads * rng.uniform(-1, 1, slots.size)
        if extremes:
            yield _start_at(target, search.best.position, extremes.pop(0))
        yield Start(position, held.copy())
        block, position = blocks[rng.integers(len(blocks))], search.best.position.copy()
        position[block], held[block] = guess[block] + spreads[block] * rng.uniform(-1, 1, block.size), True
        yield Start(position, held)


def _in_coordinates_of_the_first(target: Target, modes: list[Mode], rng: Generator) -> list[Mode]:
    """The terms' coordinates were fitted at a lesser mode. Fit them again, and find each mode in them."""
    values = [target.values_at(mode.position).copy() for mode in modes]
    scalars = target.layout.scalars.slots.size
    target.position[:scalars], target.position[scalars:] = modes[0].position[:scalars], 0
    search = _new_search(target, target.find_mode(rng), rng)
    for each in values:
        search.add(find_mode(target.differentiable, target.position_of(each), rng))
    return sorted(search.modes, key=log_mass, reverse=True)
