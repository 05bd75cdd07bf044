"""Detection estimated in the same fit. Each transect is a site of a closed population, under any protocol."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.design import INTERCEPT
from mcmc_engine.inputs.table import Labels, Table
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.models.spatiotemporal.corrections import CORRECTION_COLUMNS
from mcmc_engine.models.spatiotemporal.joint.observation import BoundCounts, GroupSizes, Observation
from mcmc_engine.parts.closed_abundance import ClosedAbundance
from mcmc_engine.parts.protocols.fieldwork import Fieldwork
from mcmc_engine.parts.protocols.staged import StagedProtocol
from mcmc_engine.parts.results import Replicate, Simulation
from mcmc_engine.surveys.counts import Surveys
from mcmc_engine.variables import Draws, in_drawn_order, split_draws

if TYPE_CHECKING:
    from mcmc_engine.models.spatiotemporal.joint.model import JointSpatiotemporal

_OF_THE_TRANSECT = ("cell", "x", "y", "fraction", "effort", "surveyed_area", *CORRECTION_COLUMNS)
_OWN_LABEL = "\0site"  # no table has this column
_OF_THE_SITES = ("total_abundance", "abundance", "total_individuals")  # which the cells' own totals replace
# These speak of the sites as the whole study, or of an offset that the transects' fractions stand for.
_MISPLACED_FINDINGS = ("effort_ignored", "abundance_of_groups", "all_counts_zero")


def _that_apply(findings: list[str]) -> list[str]:
    return [each for each in findings if getattr(each, "code", "") not in _MISPLACED_FINDINGS]


class EstimatedDetection(Observation):
    def __init__(self, model: "JointSpatiotemporal") -> None:
        self._model, study = model, model.study
        self._check_request()
        fieldwork = Fieldwork(study)
        view = copy.copy(fieldwork.study)
        view.tables = {"counts": self._by_transect(fieldwork.study.tables["counts"])}
        self.surveys = surveys = Surveys(view)
        # Records are matched to their surveys, and simulated, under the user's own labels.
        surveys.table = surveys.table.with_columns({"site": surveys.table[_OWN_LABEL]}, [_OWN_LABEL])
        self._protocol = fieldwork.protocol(surveys)
        self.has_groups = not fieldwork.is_plain and "group_size" in study.tables["counts"]
        self.table = self._one_row_each()

    def _check_request(self) -> None:
        study, table = self._model.study, self._model.study.tables["counts"]
        if self._model.options.groups:
            message = 'with distances, give each group a row and its "group_size", and remove this option.'
            raise study.error("options.groups", message)
        if "site" not in table and "cell" not in table:
            raise InputError(f'{table.source}: add a column "site", which names the transect of each row.')
        if self._model.options.repeat_visits and "visit" not in table:
            raise study.error("options.repeat_visits", f'{table.source} needs a column "visit". Add it.')
        for other in map(study.tables.get, ("counts", "platforms")):
            if other is not None and "detection" in other:
                raise InputError(
                    f'{other.source}: this fit estimates detection, so the column "detection" would count it '
                    'twice. Remove it. The chance of seeing an animal on the line itself is "availability".'
                )

    def _by_transect(self, table: Table) -> Table:
        """With a site for each transect at each time."""
        given = self._model.study.tables["counts"]
        keys = [key for key in ("site", "cell", "time", "platform") if key in given]
        labels = Labels.of([", ".join(row) for row in zip(*(table.labels(key).cells() for key in keys))])
        if "period" in table:
            raise InputError(f'{table.source}: this model calls a period "time". Rename the column "period".')
        only = Labels(["1"], np.zeros(len(table), np.int64))
        columns = {"site": labels, _OWN_LABEL: table["site" if "site" in table else "cell"]}
        return table.with_columns(columns | ({} if "visit" in table else {"visit": only}))

    def _one_row_each(self) -> Table:
        """Each transect that had a visit, with its largest count."""
        surveys, visits = self.surveys, self.surveys.table.take(self.surveys.made)
        self._sites, first, site = np.unique(
            surveys.site[surveys.made], return_index=True, return_inverse=True
        )
        for name in (name for name in _OF_THE_TRANSECT if name in visits):
            chosen, clashes = visits[name].one_row_each(site, first.size)
            if clashes.size:
                message = (
                    "these differ, but are visits to one transect. Make them agree, or give each its "
                    'own "site".'
                )
                raise visits.error([chosen[site[clashes[0]]], clashes[0]], name, message)
        largest = np.maximum.reduceat(surveys.counts[surveys.made], first)
        return visits.take(first).with_columns({"count": Labels.of_numbers(largest)})

    def declare(self) -> None:
        model, transects, protocol = self._model, self._model.transects, self._protocol
        if transects.rows.size < len(self.table):
            unsurveyed = np.setdiff1d(np.arange(len(self.table)), transects.rows)
            raise self.table.error(
                unsurveyed, None, "these surveyed no area. Correct that, or empty the counts."
            )
        span = model.parameters.allocate(len(self.surveys.sites))
        means = replace(model.fields.rate, predictor=span)
        self._part = ClosedAbundance(model.parameters, protocol, model.options.mixture, means)
        model.study.cautions[:] = _that_apply(model.study.cautions)
        self._unit = self._sites[transects.rows]
        self.slots = span.start + self._unit
        self.mixture, self.observed = self._part.mixture, self._part.observed
        self.variables = [variable for variable in self._part.variables if variable.name not in _OF_THE_SITES]
        self.seen_groups = self.seen_animals = transects.counts
        self.has_groups = False
        if isinstance(protocol, StagedProtocol) and protocol.sightings.groups:
            self._take_groups(protocol)

    def _take_groups(self, protocol: StagedProtocol) -> None:
        model, sightings, groups = self._model, protocol.sightings, protocol.sightings.groups
        assert groups is not None
        if groups.rate.design.names != [INTERCEPT] or groups.rate.terms:
            message = "with distances, group size is the same in every cell. Remove this formula."
            raise model.study.error("formulas.group_size", message)
        places = len(model.timeline.labels) * len(model.grid.cells)
        self.sizes = GroupSizes(np.full(places, groups.rate.predictor.start), groups.dispersion.span.start)
        first_visit = np.searchsorted(protocol.unit_of, self._unit)
        animals = np.bincount(sightings.visit, groups.counts * groups.sizes, protocol.counts.size)
        self.seen_groups = protocol.counts[first_visit]
        self.seen_animals = animals[first_visit].astype(np.float64)
        self.has_groups = True

    def bind_counts(self, values: Vector) -> BoundCounts:
        variables = in_drawn_order(self._part.variables)
        size = sum(variable.size for variable in variables)
        places = split_draws(np.arange(size), variables)
        reported = np.array([at for each in self.variables for at in places[each.name].ravel()], np.int64)
        return BoundCounts(
            *self._part.bind(values), np.zeros(size), places["abundance"][self._unit], reported
        )

    def record(self, found: Vector, values: Vector, rng: Generator) -> tuple[Simulation, Vector, Vector]:
        animals = np.zeros(len(self.surveys.sites), np.int64)
        animals[self._unit] = found
        survey = self._protocol.simulate(animals, values, rng)
        truth = {each.name: survey.truth[each.name] for each in self.variables if each.name in survey.truth}
        return Simulation(survey.tables, truth), np.zeros(found.size), np.zeros(found.size)

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        transects = self._model.transects
        return transects.by_site(self._part.pointwise(values, draw)[transects.rows])

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        transects, sd = self._model.transects, self._model.fields.last_noise_sd(values)
        noisy, typical = values.copy(), values.copy()
        noisy[self.slots] += rng.normal(0, sd, transects.site_cell.size)[transects.site]
        typical[self.slots] += sd**2 / 2
        fresh, expected = (self._part.replicate(each, draw, rng) for each in (noisy, typical))
        return [replace(check, expected=other.expected) for check, other in zip(fresh, expected)]

    def describe(self) -> list[str]:
        return [
            f"{self.surveys.made.size:,} visits to {len(self.table):,} transects",
            *self._protocol.describe(),
        ]

    def notes(self) -> list[str]:
        return _that_apply(self._part.notes())

    def warnings(self, trace: Draws) -> list[str]:
        return _that_apply(self._part.warnings(trace))

    def pictures(self, trace: Draws) -> list[Any]:
        return self._protocol.pictures(trace)
