"""Animals in groups. N counts the groups, whose size is 1 plus a negative binomial number.

Where size enters a formula of detection, the chance of recording a group is summed over classes of size.
"""

import re

import numpy as np

from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.table import Table
from mcmc_engine.kernels.compiler.handles import Transform
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.kernels.detection.group_sizes import Sizes, pull_back_sizes, size_chances
from mcmc_engine.parameter_table import Parameter
from mcmc_engine.parameters import Parameters, Rate
from mcmc_engine.parts.results import Replicate
from mcmc_engine.surveys.details.detail import GROUP_SIZE, require_filled
from mcmc_engine.surveys.details.records import Records

_LARGEST_GROUP = 100_000
_CLASS_WIDTH = 0.2  # as a share of its least size, so that each size to 9 is a class of its own
_BEYOND_LARGEST = 2  # the last class starts at this many times the largest group seen
_LEAST_REACH = 30  # detection's classes go on as if a group of this size had been seen, so few lie beyond
_LARGEST_MEAN = 1e12


def read_sizes(records: Table, has_animals: np.ndarray) -> Integers:
    """Each record's group size, and 1 for a row without animals."""
    sizes = records.counts(GROUP_SIZE, empty="a survey that saw nothing")
    require_filled(records, GROUP_SIZE, has_animals)
    message = f'"{{}}" is not a size from 1 to {_LARGEST_GROUP:,}. Correct it.'
    records.refuse(has_animals & ((sizes < 1) | (sizes > _LARGEST_GROUP)), GROUP_SIZE, message)
    return np.where(has_animals, sizes, 1).astype(np.int64)


def class_edges(largest: int) -> Integers:
    """The least size of each class."""
    edges = [1]
    while edges[-1] < _BEYOND_LARGEST * largest:
        edges.append(edges[-1] + max(1, int(_CLASS_WIDTH * edges[-1])))
    return np.array(edges)


def declare_group_size(
    parameters: Parameters, frame: Frame, groups: float, animals: float
) -> tuple[Rate, Parameter]:
    """The mean of the members beyond the first, and its dispersion. The numbers seen give the start."""
    typical = float(np.log((animals - groups + 0.5) / (groups + 1)))
    rate = parameters.add_rate(GROUP_SIZE, frame, "log", start=typical, intercept_prior="normal(1, 2.5)")
    meaning = "with a mean of 1 + μ, the variance of group size is μ + μ² / group_size_dispersion"
    return rate, parameters.add("group_size_dispersion", "lognormal(0.5, 1.5)", low=0, description=meaning)


class Groups:
    """The sizes of the groups recorded, and their distribution. frame_needs marks the units that exist."""

    def __init__(
        self, parameters: Parameters, records: Records, sizes: Integers, frame_needs: np.ndarray
    ) -> None:
        rows, surveys = records.with_animals, records.surveys
        self.sizes, self.counts = sizes[rows], records.counts[rows]
        self.unit_of = surveys.unit[surveys.made]
        self._unit = self.unit_of[records.visit[rows]]
        formulas = [text for rate, text in parameters.study.config.formulas.items() if rate != GROUP_SIZE]
        self.affects_detection = any(re.search(rf"\b{GROUP_SIZE}\b", text) for text in formulas)
        largest = int(self.sizes.max(initial=1))
        self._checked_edges = class_edges(max(largest, _LEAST_REACH) if self.affects_detection else largest)
        self.edges = self._checked_edges if self.affects_detection else np.array([1])
        frame = surveys.unit_frame(needed=frame_needs)
        self.rate, self.dispersion = declare_group_size(
            parameters, frame, self.counts.sum(), float(self.counts @ self.sizes)
        )

    @property
    def typical_sizes(self) -> Vector:
        """What detection reads for each class: its geometric middle."""
        if not self.affects_detection:
            return np.zeros(0)
        return np.sqrt(self.edges * np.append(self.edges[1:] - 1, self.edges[-1]))

    def class_of(self, sizes: Integers) -> Integers:
        return np.searchsorted(self.edges, sizes, "right") - 1

    def bind(self, slots: Integers, row_of_unit: Integers) -> Transform:
        """slots holds the distinct predictors, and row_of_unit each unit's place among them."""
        pairs, place = np.unique([self.sizes - 1, row_of_unit[self._unit]], axis=1, return_inverse=True)
        room = int(max(self.sizes.max(initial=1), self.edges[-1]))
        extra, row_of = np.ascontiguousarray(pairs)
        groups = np.bincount(place.ravel(), self.counts).astype(float)
        data = Sizes(
            slots, self.dispersion.span.start, self.edges - 1, extra, row_of, groups, *np.zeros((2, room))
        )
        return Transform(size_chances, pull_back_sizes, data)

    def _distribution(self, values: Vector, units: Integers) -> tuple[float, Vector]:
        return self.dispersion.of(values)[0], np.minimum(np.exp(self.rate.of(values)[units]), _LARGEST_MEAN)

    def class_chances(self, values: Vector, edges: Integers | None = None) -> Matrix:
        """(classes, visits)"""
        from scipy.special import betainc

        edges = self.edges if edges is None else edges
        k, means = self._distribution(values, self.unit_of)
        distinct, place = np.unique(means, return_inverse=True)
        at_least = betainc(edges[1:, None] - 1, k, distinct / (k + distinct))
        return -np.diff(at_least, axis=0, prepend=1, append=0)[:, place]

    def log_chances(self, values: Vector) -> Vector:
        """Of each record's size."""
        from scipy.special import betaln

        (k, mean), extra = self._distribution(values, self._unit), self.sizes - 1
        ways = -np.log(k + extra) - betaln(k, extra + 1)
        return ways + extra * np.log(mean / (k + mean)) - k * np.log1p(mean / k)

    def draw(self, values: Vector, units: Integers, rng: Generator) -> Integers:
        k, mean = self._distribution(values, units)
        return 1 + rng.poisson(rng.gamma(k, mean / k))

    def check(self, values: Vector, recorded: Matrix, counts: Vector, rng: Generator) -> Replicate:
        """The sizes seen, by class. recorded is each class's chance of being so on each visit."""
        edges = self._checked_edges
        shares = self.class_chances(values, edges) * recorded
        shares /= np.maximum(shares.sum(axis=0), 1e-300)
        seen = np.bincount(np.searchsorted(edges, self.sizes, "right") - 1, self.counts, edges.size)
        fresh = rng.multinomial(counts.astype(np.int64), shares.T).sum(axis=0).astype(float)
        labels = [
            f"groups of {least}" + ("" if most == least + 1 else " and up")
            for least, most in zip(edges, [*edges[1:], 0])
        ]
        return Replicate("group sizes", seen.astype(float), shares @ counts, fresh, labels=labels)
