"""New counts and fates on the same design, at one set of values."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mcmc_engine.kernels.compiler.jit import Generator, Matrix, Vector
from mcmc_engine.kernels.hmm.dynamics.known_fate import CENSORED
from mcmc_engine.parts.predicted_abundance import poisson, thinned
from mcmc_engine.parts.results import Replicate, Simulation

if TYPE_CHECKING:
    from mcmc_engine.models.known_fate_nmixture.model import KnownFateNMixture

_MOST_ANIMALS = 1e12


class Simulator:
    """Its matrices are (sites, periods) or (animals, periods), for the step into each period."""

    def __init__(self, model: "KnownFateNMixture", values: Vector) -> None:
        self._model, self._values, fates, rates = model, values, model.fates, model.parameters.rates
        self._natural = natural = {name: rate.inverse_link(rate.of(values)) for name, rate in rates.items()}
        self._staying = model.by_step((1 - natural.get("dispersal", 0.0)) ** model.gaps)
        self._survival = model.by_step(_fixed_or(model.fixed_survival, natural["survival"]) ** model.gaps)
        self._recruits = model.by_step(_fixed_or(model.fixed_recruitment, natural["recruitment"]))
        self._detection = _fixed_or(model.marks.detection, natural["detection"][: model.counts.size])

        # Past its real loss an animal has no covariates of its own, and keeps its last.
        offsets = np.zeros((fates.entry.size, model.present.shape[1]))
        if "marked_survival" in rates:
            before = np.arange(offsets.shape[1]) - 1
            trial = (
                np.minimum(before, fates.end[:, None] - 1)
                + (fates.animals.first_trial[:-1] - fates.entry)[:, None]
            )
            offsets = rates["marked_survival"].of(values)[trial.clip(0, fates.trial_animal.size - 1)]
        logits, gaps, fixed = (
            model.by_step(x)[fates.site]
            for x in (rates["survival"].of(values), model.gaps, model.fixed_survival)
        )
        self._alive = _fixed_or(fixed, rates["survival"].inverse_link(logits + offsets)) ** gaps

    def _project(self, first: Vector, rng: Generator | None) -> tuple[Matrix, Matrix, Matrix]:
        """N, its survivors, and the newly marked, which are as designed while animals last."""
        model = self._model
        animals, survivors, marked = np.zeros((3, *model.present.shape))
        animals.flat[model.starts] = first
        for t in range(animals.shape[1]):
            if t:
                before = animals[:, t - 1] - marked[:, t - 1]
                survivors[:, t] = thinned(before, self._survival[:, t] * self._staying[:, t], rng)
                animals[:, t] += survivors[:, t] + poisson(
                    np.minimum(self._recruits[:, t], _MOST_ANIMALS), rng
                )
            marked[:, t] = np.minimum(model.marks.newly_marked[:, t], animals[:, t])
        return animals, survivors, marked

    def _count(self, unmarked: Matrix, rng: Generator) -> Vector:
        return thinned(unmarked.flat[self._model.unit_of], self._detection, rng)

    def _first_sizes(self, rng: Generator, draw: Mapping[str, Any] | None = None) -> Vector:
        """The scale prior cannot be drawn from, so those sizes come from their posterior."""
        model = self._model
        if "abundance" in self._natural:
            return rng.poisson(np.minimum(self._natural["abundance"], _MOST_ANIMALS))
        if draw is not None:
            return np.ravel(draw["abundance"])[model.starts]
        return model.draw_animals(self._values, rng)[model.series.first_cell]

    def study(self, rng: Generator) -> Simulation:
        model, fates, surveys = self._model, self._model.fates, self._model.surveys
        animals, survivors, marked = self._project(self._first_sizes(rng), rng)
        counts = surveys.counts.copy()
        counts[surveys.made] = self._count(animals - marked, rng)
        loss, dispersed = fates.draw(rng, self._alive, self._staying[fates.site])
        period = np.arange(animals.shape[1])
        excess = model.excess + model.marks.newly_marked - marked
        sizes = animals + np.maximum(excess, 0)
        sizes += fates.by_unit(*np.nonzero((period > fates.entry[:, None]) & (period < loss[:, None])))
        untracked = np.zeros(len(animals), np.int64)
        for t in period[1:]:
            untracked += np.maximum(-excess[:, t - 1], 0).astype(np.int64)
            untracked = rng.binomial(untracked, self._survival[:, t] * self._staying[:, t])
            sizes[:, t] += untracked
        tables = {
            "counts": surveys.table.to_frame(count=counts, newly_marked=marked.flat[surveys.unit]),
            "fates": fates.to_frame(loss, dispersed),
        }
        truth = {"abundance": animals, "total_abundance": animals.sum(axis=0)}
        truth |= {"group_size": sizes, "total_with_marked": sizes.sum(axis=0)}
        return Simulation(
            tables, truth | {"survivors": survivors[:, 1:], "recruits": (animals - survivors)[:, 1:]}
        )

    def checks(self, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        model, first = self._model, self._first_sizes(rng, draw)
        typical, _, taken = self._project(self._natural.get("abundance", first), None)
        animals, _, marked = self._project(first, rng)
        expected = (typical - taken).flat[model.unit_of] * self._detection
        return [*model.count_checks(expected, self._count(animals - marked, rng)), self._losses(rng)]

    def _losses(self, rng: Generator) -> Replicate:
        """By period, among the trials whose outcome is known."""
        model, fates = self._model, self._model.fates
        animal, period = fates.trial_animal, fates.trial_period + 1
        lost = (fates.ending != CENSORED)[animal] & (period == fates.end[animal])
        chance = 1 - self._alive[animal, period] * self._staying[fates.site[animal], period]
        watched = fates.watched()
        known = watched[animal, period] & watched[animal, period - 1]
        observed, expected, replicated = (
            np.bincount(period[known] - 1, trials[known], model.periods.surveyed - 1).astype(float)
            for trials in (lost, chance, rng.random(chance.size) < chance)
        )
        labels = [f"period {label}" for label in model.periods.labels[1 : model.periods.surveyed]]
        return Replicate("losses of marked animals", observed, expected, replicated, labels=labels)


def _fixed_or(fixed: Vector, modelled: Vector) -> Vector:
    return np.where(np.isnan(fixed), modelled, fixed)
