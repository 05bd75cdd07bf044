"""What the general sampler asks of the counts on the transects, and plain counts with a given detection."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mcmc_engine.inputs.table import Table
from mcmc_engine.kernels.compiler.handles import Density, Recorder
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector
from mcmc_engine.kernels.spatiotemporal.joint_counts import Counts, plain_counts
from mcmc_engine.models.spatiotemporal import checks
from mcmc_engine.models.spatiotemporal.regression import landscape_frame
from mcmc_engine.parts.base import Part
from mcmc_engine.parts.mixtures import LARGEST_POISSON_MEAN, Mixture
from mcmc_engine.parts.protocols.groups import declare_group_size
from mcmc_engine.parts.results import Replicate, Simulation
from mcmc_engine.variables import Observed

if TYPE_CHECKING:
    from mcmc_engine.models.spatiotemporal.joint.model import JointSpatiotemporal


class GroupSizes(NamedTuple):
    """A group is one animal, plus a negative binomial number."""

    slots: Integers  # by place, of that number's log mean
    dispersion: int

    def animals_in(self, groups: Vector, places: Integers, values: Vector, rng: Generator) -> Vector:
        shape, extra = values[self.dispersion], np.exp(values[self.slots[places]])
        mean = rng.standard_gamma(groups * shape) * extra / shape
        return groups + rng.poisson(np.minimum(mean, LARGEST_POISSON_MEAN))


class BoundCounts(NamedTuple):
    likelihood: Density
    states: Recorder | None  # fills `numbers`
    numbers: Vector
    found: Integers  # where those hold each transect's animals, or groups
    reported: Integers  # and the observation's own variables


def counts_data(slots: Integers, counts: Vector, multiples: Vector, dispersion: int) -> Counts:
    from scipy.special import gammaln

    return Counts(slots, counts, multiples, dispersion, -float(gammaln(counts + 1).sum()))


class Observation(Part):
    """It is made in two steps, since the transects come from its table. Vectors are by transect.

    `pointwise` is by site, and reads the transects' log means in the values. For `replicate` those lack the
    noise, which is to be drawn afresh.
    """

    table: Table  # a row for each transect
    has_groups: bool
    mixture: Mixture
    slots: Integers  # where the values hold the log means
    sizes: GroupSizes | None = None
    summed_sizes = Counts(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), -1, 0.0)
    seen_groups: Vector  # the animals themselves, if there are no groups
    seen_animals: Vector

    def declare(self) -> None:
        raise NotImplementedError

    @property
    def dispersion(self) -> int:
        """Its slot, or −1."""
        return self.mixture.dispersion.start if self.mixture.has_dispersion else -1

    def bind_counts(self, values: Vector) -> BoundCounts:
        raise NotImplementedError

    def record(self, found: Vector, values: Vector, rng: Generator) -> tuple[Simulation, Vector, Vector]:
        """The tables of a survey that had these to find, and the groups and animals of a size it knows."""
        raise NotImplementedError


class PlainCounts(Observation):
    """One count for each transect. With options.groups, it is of the groups, beside that of their members."""

    def __init__(self, model: "JointSpatiotemporal") -> None:
        self._model, self.has_groups = model, model.options.groups
        self.table = self._given = table = model.study.tables["counts"]
        if self.has_groups:
            if "groups" not in table:
                message = f'{table.source} needs a column "groups": how many groups each count was in.'
                raise model.study.error("options.groups", message)
            animals, groups = (table.counts(name, "a missed survey") for name in ("count", "groups"))
            is_impossible = (groups > animals) | ((groups == 0) & (animals > 0))
            message = 'the animals in "count" cannot make up "{}" groups. Correct one of the two.'
            table.refuse(is_impossible | (np.isnan(groups) != np.isnan(animals)), "groups", message)
            # Transects that tie in all else go by their animals, so that the order of the rows plays no part.
            self._given = table = table.take(np.argsort(animals, kind="stable"))
            self.table = table.with_columns({"count": table["groups"]})

    def declare(self) -> None:
        model, transects = self._model, self._model.transects
        self.slots = np.arange(*model.parameters.allocate(transects.counts.size))
        self.mixture = Mixture(model.options.mixture, model.parameters)
        self.seen_groups, self.seen_animals = transects.counts, self._given["count"].numbers()[transects.rows]
        self.observed = [Observed("count", "transect", self.seen_animals)]
        if self.has_groups:
            self._declare_sizes()

    def _declare_sizes(self) -> None:
        model, groups, extra = self._model, self.seen_groups, self.seen_animals - self.seen_groups
        frame = landscape_frame(model.study, model.grid, model.timeline)
        rate, dispersion = declare_group_size(model.parameters, frame, groups.sum(), self.seen_animals.sum())
        self.sizes = GroupSizes(np.arange(*rate.predictor), dispersion.span.start)
        slots, seen = self.sizes.slots[model.transects.place], groups > 0
        self.summed_sizes = counts_data(slots[seen], extra[seen], groups[seen], dispersion.span.start)
        self.observed = [*self.observed, Observed("groups", "transect", groups)]

    def bind_counts(self, values: Vector) -> BoundCounts:
        counts = self.seen_groups
        likelihood = Density(
            plain_counts, counts_data(self.slots, counts, np.ones(counts.size), self.dispersion)
        )
        return BoundCounts(likelihood, None, counts.copy(), np.arange(counts.size), np.zeros(0, np.int64))

    def record(self, found: Vector, values: Vector, rng: Generator) -> tuple[Simulation, Vector, Vector]:
        transects, columns = self._model.transects, {"count": found}
        if self.sizes:
            columns = {"groups": found, "count": self.sizes.animals_in(found, transects.place, values, rng)}
        written = {name: self._given[name].numbers() for name in columns}
        for name, column in columns.items():
            written[name][transects.rows] = column
        return Simulation({"counts": self._given.to_frame(**written)}, {}), found, columns["count"]

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        from scipy.stats import nbinom, poisson

        model, transects, means = self._model, self._model.transects, np.exp(values[self.slots])
        if self.dispersion >= 0:
            shape = values[self.dispersion]
            by_site = transects.by_site(nbinom.logpmf(transects.counts, shape, shape / (shape + means)))
        elif model.fields.noise:
            by_site = checks.site_log_likelihoods(model, values, draw, model.fields.last_noise_sd(values))
        else:
            by_site = transects.by_site(poisson.logpmf(transects.counts, means))
        if self.sizes:
            sizes, shape = self.summed_sizes, values[self.sizes.dispersion]
            terms = nbinom.logpmf(
                sizes.counts, sizes.multiples * shape, shape / (shape + np.exp(values[sizes.slots]))
            )
            by_site += np.bincount(transects.site[self.seen_groups > 0], terms, by_site.size)
        return by_site

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        model, transects, means = self._model, self._model.transects, np.exp(values[self.slots])
        sd = model.fields.last_noise_sd(values)
        noise = rng.normal(0, sd, transects.site_cell.size)[transects.site]
        fresh = self.mixture.draw(means * np.exp(noise), values, rng)
        by_site = (
            transects.site_counts,
            transects.by_site(means * np.exp(sd**2 / 2)),
            transects.by_site(fresh.astype(np.float64)),
        )
        found = [
            Replicate(
                "groups" if self.sizes else "counts",
                *by_site,
                labels=model.site_names,
                source=transects.site_rows,
            )
        ]
        if self.sizes and (seen := self.seen_groups > 0).any():
            groups, expected = self.seen_groups[seen], 1 + np.exp(values[self.summed_sizes.slots])
            animals = self.sizes.animals_in(groups, transects.place[seen], values, rng)
            labels = [model.site_names[site] for site in transects.site[seen]]
            found.append(
                Replicate("group sizes", self.seen_animals[seen], groups * expected, animals, labels=labels)
            )
        return found
