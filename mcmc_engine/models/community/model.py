"""A community: one model of counts for each species, joined by rates whose formulas span them all.

Given the rates, the species are independent. So each has a member: the model of that species alone, with
plain binomial counts and constant rates. The community puts its own predictors, and its protocol's chance of
being recorded, in place of each member's, and then adds up what the members say.
"""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from mcmc_engine.errors import Finding, coded, listed
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Labels, Table
from mcmc_engine.kernels.compiler.handles import Density, handle_table
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector
from mcmc_engine.kernels.posterior.community import Members, community_likelihood
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.models.base import Kernels, Model
from mcmc_engine.models.community.outputs import CommunityOutputs
from mcmc_engine.parameters import Rate
from mcmc_engine.parts.index import as_index
from mcmc_engine.parts.predicted_abundance import PredictedAbundance
from mcmc_engine.parts.protocols.fieldwork import Fieldwork, ProtocolOptions
from mcmc_engine.parts.protocols.prediction import under_protocol
from mcmc_engine.parts.results import Replicate, Simulation, Units
from mcmc_engine.surveys.community import CommunitySurveys
from mcmc_engine.variables import Draws

_SUREST = 1 - 1e-16  # a chance whose logit is finite


def _member(study: Study, column: str, rows: Integers) -> Any:
    """The model of the species in these rows of the counts."""
    config, counts = study.config, study.tables["counts"]
    plain = dict.fromkeys([*ProtocolOptions.__struct_fields__, "community", "index"])
    options = msgspec.structs.replace(
        config.options, **{k: plain[k] for k in plain if hasattr(config.options, k)}
    )
    formulas = {name: "~ 1" for name in config.formulas}
    keys = [counts.name(key) for key in ("site", "period", "visit", "count") if key in counts]
    own: Table = counts.with_columns({}, without=set(counts.columns) - set(keys)).take(rows)
    if "visit" not in own:
        own = own.with_columns({"visit": Labels(["1"], np.zeros(len(own), np.int64))})
    tables = {name: study.tables[name] for name in ("sites", "periods") if name in study.tables}
    return config.model(
        Study(replace(config, options=options, formulas=formulas, priors={}), tables | {"counts": own})
    )


class Community(Model):
    def __init__(self, study: Study) -> None:
        super().__init__(study)
        column, fieldwork = self.options.community, Fieldwork(study)
        species, kinds = fieldwork.study.tables["counts"].labels(column)
        self.members = [
            _member(fieldwork.study, column, np.flatnonzero(kinds == k)) for k in range(len(species))
        ]
        first = self.members[0]
        for name in ("name", "tables", "formulas", "citation"):
            setattr(self, name, getattr(first, name))
        self.title = f"{first.title} of {len(species):,} species together"  # type: ignore[misc]
        of_periods = [
            x for x in first.study.cautions if "period" in coded(x).code and x not in study.cautions
        ]
        study.add_cautions(of_periods)
        self.surveys = surveys = CommunitySurveys(fieldwork.study, first.protocol.surveys.periods, column)
        present = getattr(first, "present", None)
        self.protocol = fieldwork.protocol(surveys, None if present is None else present.repeat(len(species)))
        self._shared = [name for name in first.parameters.rates if name != "detection"]
        for name in self._shared:
            self._add_rate(name)
        self.protocol.declare(self.parameters)
        self._own = [name for name in ("dispersion", "zero_inflation") if name in first.parameters.all]
        for name in self._own:
            prior, meaning = (
                first.parameters.all[name].priors[0],
                first.parameters.all[name].variable.description,
            )
            self.parameters.add(
                name,
                prior.text,
                labels=species,
                dimension="species",
                low=0,
                high=prior.high,
                description=meaning,
            )
        self._visits = [np.flatnonzero(surveys.kind[surveys.made] == k) for k in range(len(species))]
        self._check_labels: dict[str, list[str]] = {}
        self._sources = [self._sources_of(k) for k in range(len(species))]
        of_one = (
            list(map(as_index, first.variables)) if getattr(self.options, "index", None) else first.variables
        )
        self._outputs = CommunityOutputs(of_one, self.parameters, surveys)
        self.variables = [*self._outputs.variables, *self.protocol.summarise(self._outputs.variables)]
        self.field_stride, self.observed = self._outputs.field_stride, self.protocol.observed

    def _add_rate(self, name: str) -> None:
        """A member's rate, with each of its rows once for each species."""
        rates: list[Rate] = [member.parameters.rates[name] for member in self.members]
        own, count = rates[0].design.frame, len(rates)
        period = own.column("period") if self.surveys.has_periods else None
        assert own.units is not None
        places = own.units * len(self.surveys.periods) + (period.labels.codes if period else 0)
        frame = self.surveys.unit_frame((places[:, None] * count + np.arange(count)).ravel())
        frame.forecast = None if own.forecast is None else own.forecast.repeat(count)
        prior = rates[0].coefficients.priors[0].text.removeprefix("centred(")[:-1]
        start = float(np.mean([rate.coefficients.start[0] for rate in rates]))
        self.parameters.add_rate(name, frame, rates[0].link, start=start, intercept_prior=prior)

    def _sources_of(self, k: int) -> Integers:
        """For each of a member's values, the community's slot. Those that it never reads take the first."""
        own, count = self.members[k].parameters, len(self.members)
        sources = np.zeros(own.size, np.int64)
        for name in self._shared:
            sources[slice(*own.rates[name].predictor)] = np.arange(*self.parameters.rates[name].predictor)[
                k::count
            ]
        first = own.rates["detection"].predictor.start
        sources[first : first + self._visits[k].size] = self.protocol.logit.start + self._visits[k]
        for name in self._own:
            sources[own.all[name].span.start] = self.parameters.all[name].span.start + k
        return sources

    def _by_member(self, values: Vector) -> list[tuple[Any, Vector]]:
        values, span = values.copy(), self.protocol.logit
        if not any(rate.predictor == span for rate in self.parameters.rates.values()):
            chances = np.clip(self.protocol.chances(values), 1e-300, _SUREST)
            values[span.start : span.start + chances.size] = np.log(chances) - np.log1p(-chances)
        return [(member, values[sources]) for member, sources in zip(self.members, self._sources)]

    def kernels(self, values: Vector) -> Kernels:
        ends = np.cumsum([0, *map(len, self._sources)])
        gathered, rows = np.zeros(ends[-1]), []
        for member, start, stop in zip(self.members, ends, ends[1:]):
            bound = member.kernels(gathered[start:stop])
            rows.append((bound.likelihood.handle, bound.states.handle, start, stop))
        sources: Any = np.concatenate(self._sources).astype(np.uint32)
        members = Members(handle_table(rows, 4), sources, gathered, np.zeros(np.diff(ends).max()))
        likelihood, states = Density(community_likelihood, members), self._outputs.recorder(members, values)
        return Kernels(*self.protocol.in_front_of(likelihood, states, values))

    def likelihood_cost(self, values: Vector) -> float | None:
        costs = [member.likelihood_cost(own) for member, own in self._by_member(values)]
        return None if costs[0] is None else math.fsum(costs)

    def describe(self) -> list[str]:
        periods = getattr(self.members[0], "periods", None)
        return [*self.surveys.describe(), *(periods.describe() if periods else []), *self.protocol.describe()]

    def notes(self) -> list[str]:
        text = "Richness counts only the species in the data, and not those that were never seen."
        return [*self.protocol.notes(), Finding("richness_of_listed_species", text)]

    def warnings(self, trace: Draws) -> list[str]:
        found: list[str] = []
        if not self.protocol.tells_detection:
            rate = self.protocol.needs_repeats
            text = (
                f"No site was counted twice in a period, so the data hardly separate abundance from {rate}. "
                f"Repeat some visits, or give {rate}_coef a prior from another study."
            )
            found.append(Finding("no_repeat_visits", text))
        names = {"species", self.surveys.column.casefold()}
        alike = [
            rate.name
            for rate in self.parameters.rates.values()
            if rate.name in ("abundance", "detection", "distance_scale")
            and not names & set(map(str.casefold, rate.design.columns))
        ]
        if alike:
            text = (
                f"The formula of {listed(alike)} does not let the species differ, which is seldom true and "
                f"biases each one's abundance. Add (1 | {self.surveys.column})."
            )
            found.append(Finding("species_alike", text))
        if hasattr(self.members[0], "inexact_sums"):
            draws = [self._by_member(values) for values in self.parameters.some_values(trace, 3)]
            for k, member in enumerate(self.members):
                found += member.inexact_sums([by_member[k][1] for by_member in draws])
        return list(dict.fromkeys(found))

    def simulate(self, values: Vector, rng: Generator) -> Simulation:
        by_species = [member.simulate(own, rng).truth for member, own in self._by_member(values)]
        truth = self._outputs.truth(by_species, values)
        survey = self.protocol.simulate(truth["abundance"].ravel().astype(np.int64), values, rng)
        return Simulation(survey.tables, truth | survey.truth)

    def units(self) -> Units:
        own = [member.units() for member in self.members]
        labels = [
            f"{label}, {species}" for species, x in zip(self.surveys.species, own) for label in x.labels
        ]
        sites = [site for each in own for site in each.sites]
        return Units(f"species at a {own[0].name}", labels, sites=sites)

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        surveys, details, terms = self.surveys, self.protocol.log_likelihood_given_counts(values), []
        # An open population's unit is a site through all its periods.
        unit_of = (surveys.site if hasattr(self.members[0], "present") else surveys.unit)[surveys.made]
        for (member, own), visits in zip(self._by_member(values), self._visits):
            place = np.unique(unit_of[visits], return_inverse=True)[1]
            terms.append(member.pointwise(own, {}) + np.bincount(place, details[visits]))
        return np.concatenate(terms)

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        by_member, checks = [member.replicate(own, {}, rng) for member, own in self._by_member(values)], []
        for same in zip(*by_member):
            if (name := same[0].name) not in self._check_labels:
                named = zip(self.surveys.species, same)
                self._check_labels[name] = [
                    f"{label}, {species}" for species, x in named for label in x.labels
                ]
            observed, expected, replicated = (
                np.concatenate([getattr(x, key) for x in same])
                for key in ("observed", "expected", "replicated")
            )
            checks.append(Replicate(name, observed, expected, replicated, labels=self._check_labels[name]))
        return checks + self.protocol.checks(values, rng)

    def pictures(self, trace: Draws) -> list[Any]:
        return self.protocol.pictures(trace)

    def predicted_abundance(self) -> PredictedAbundance:
        own, every = self.members[0].predicted_abundance(), self.parameters.all
        mixture = copy.copy(own.mixture)
        mixture.dispersion, mixture.zero_inflation = (
            every[name].span if name in every else Span(0, 0) for name in ("dispersion", "zero_inflation")
        )
        rates = [self.parameters.rates[rate.name] for rate in own.rates]
        rule = replace(own, rates=rates, axes={**own.axes, "species": self.surveys.species}, mixture=mixture)
        return under_protocol(rule, self.protocol, self.parameters)
