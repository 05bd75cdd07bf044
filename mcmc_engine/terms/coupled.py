"""Joint coordinates for independent effects that share a grouping, in one rate or in several."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mcmc_engine.kernels.compiler.handles import Transform
from mcmc_engine.kernels.compiler.jit import Array, Generator, Integers, Matrix, Vector
from mcmc_engine.kernels.compiler.simd import WIDTH, aligned
from mcmc_engine.kernels.posterior.coupled import PLANES, CoupledData, pull_back_coupled, set_coupled
from mcmc_engine.terms.base import PROBES, Coordinates, Curvature, Term
from mcmc_engine.terms.independent import Group, IndependentTerm, NormalCoordinates

_MOST_MEMBERS = 12  # of a block, whose cost grows as their cube


class _Nested(NamedTuple):
    """Effects that share an sd, and the label of the block to which each belongs."""

    group: Group
    blocks: list[str]

    @property
    def members(self) -> int:
        return int(np.bincount(pd.factorize(np.array(self.blocks))[0]).max())


class _Grouping(NamedTuple):
    group: Group
    columns: tuple[str, ...]
    levels: list[str]

    def within(self, columns: tuple[str, ...]) -> _Nested | None:
        """None unless each of its levels lies in one level of these columns."""
        if columns == self.columns:
            return _Nested(self.group, self.levels)
        parts = [level.split(":") for level in self.levels]
        if not set(columns) <= set(self.columns) or any(len(each) != len(self.columns) for each in parts):
            return None
        chosen = [self.columns.index(column) for column in columns]
        return _Nested(self.group, [":".join(each[k] for k in chosen) for each in parts])


def bind_together(terms: Sequence[Term], sources: Integers) -> list[Coordinates]:
    """Coordinates for all of the terms' effects."""
    independent = [term for term in terms if isinstance(term, IndependentTerm)]
    groupings = [
        _Grouping(
            Group(term.sd_slots[each.name], term.spans[each.name]), tuple(each.spec.groups), each.levels
        )
        for term in independent
        for each in term.groupings
        if each.name in term.spans
    ]
    families = _families(groupings)
    coupled = {nested.group for family in families for nested in family}
    bound: list[Coordinates] = []
    for term in terms:
        if not isinstance(term, IndependentTerm):
            bound.append(term.bind(sources))
        elif alone := [group for group in term.groups if group not in coupled]:
            bound.append(NormalCoordinates(alone, sources))
    return bound + [CoupledCoordinates(family, sources) for family in families]


def _families(groupings: list[_Grouping]) -> list[list[_Nested]]:
    """The groupings that nest in each one, as far as a block has room. The widest family is formed first."""
    families = []
    while groupings:
        candidates = [_nested_in(root.columns, groupings) for root in groupings]
        family = max(candidates, key=lambda each: (len(each) > 1, sum(len(one.blocks) for one in each)))
        if len(family) < 2:
            break
        families.append(family)
        groupings = [each for each in groupings if each.group not in {nested.group for nested in family}]
    return families


def _nested_in(columns: tuple[str, ...], groupings: list[_Grouping]) -> list[_Nested]:
    nested = [found for each in groupings if (found := each.within(columns))]
    nested.sort(key=lambda each: each.members)
    fitting = np.cumsum([each.members for each in nested]) <= _MOST_MEMBERS
    return nested[: fitting.sum()]


class CoupledCoordinates(Coordinates):
    """kernels/posterior/coupled.py has the formulas."""

    def __init__(self, family: list[_Nested], sources: Integers) -> None:
        self._block = pd.factorize(np.concatenate([each.blocks for each in family]))[0]
        self._slots = np.concatenate([np.arange(*each.group.span) for each in family])
        super().__init__(self._slots.size, sources)
        sd_slots, members = list[int](), []
        for each in family:
            members.append(len(sd_slots) + pd.Series(each.blocks).groupby(each.blocks).cumcount().to_numpy())
            sd_slots += [each.group.sd_slot] * each.members
        self._member, self._sd_slots = np.concatenate(members), np.array(sd_slots)
        size, batches = len(sd_slots), int(self._block.max()) // WIDTH + 1
        places = (self._block // WIDTH * size + self._member) * WIDTH + self._block % WIDTH
        self._information = self.state["information"] = aligned(batches, size, size, WIDTH)
        data = CoupledData(
            self._sd_slots,
            self._slots.astype(np.uint32),
            places.astype(np.uint32),
            self._information,
            self.pseudo,
            sds=np.zeros(size),
            factors=aligned(batches, size, size, WIDTH),
            planes=aligned(PLANES, batches, size, WIDTH),
            shrinks=aligned(batches, WIDTH),
            by_factor=aligned(size, size, WIDTH),
            by_sds=aligned(size, WIDTH),
        )
        self.transform = Transform(set_coupled, pull_back_coupled, data)

    @property
    def _matrices(self) -> Array:
        """The information, (blocks, members, members)."""
        return np.moveaxis(self._information, 3, 1).reshape(-1, *self._information.shape[1:3])

    def _by_block(self, by_effect: Vector) -> Matrix:
        padded = np.zeros(self._matrices.shape[:2])
        padded[self._block, self._member] = by_effect
        return padded

    def measure(self, values: Vector, curvature: Curvature, rng: Generator) -> None:
        """Blocks that are probed together get random signs, in case the data tie them too."""
        matrices, block, member = np.zeros(self._matrices.shape), self._block, self._member
        probes = min(int(block.max()) + 1, max(1, PROBES // self._sd_slots.size))
        for turn in range(probes):
            for column in range(self._sd_slots.size):
                signs = rng.choice([-1.0, 1.0], len(matrices))[block] * (block % probes == turn)
                matrices[block, member, column] += signs * curvature(self._slots, signs * (member == column))
        variances, vectors = np.linalg.eigh((matrices + matrices.mT) / 2)
        present = self._by_block(np.ones(self.size))[:, :, None]
        matrices = present * vectors * np.maximum(variances, 0)[:, None] @ (present * vectors).mT
        self._information[:] = np.moveaxis(matrices.reshape(-1, WIDTH, *matrices.shape[1:]), 1, 3)

    def weighted_mean_at(self, values: Vector) -> Vector:
        effects, sds = values[self._slots], values[self._sd_slots][self._member]
        from_data = (self._matrices @ self._by_block(effects)[:, :, None])[self._block, self._member, 0]
        return from_data + effects / np.where(sds > 0, sds**2, np.inf)

    def position_of(self, values: Vector) -> Vector:
        sds = values[self._sd_slots]
        factors = np.linalg.cholesky(np.eye(sds.size) + self._matrices * np.outer(sds, sds))
        excess = sds * self._by_block(self.weighted_mean_at(values) - self.weighted_mean_given(values))
        return np.linalg.solve(factors, excess[:, :, None])[self._block, self._member, 0]
