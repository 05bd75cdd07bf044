"""The posterior predictive checks of Rankin et al. (2016, appendix 5.2), for all groups together."""

from collections.abc import Callable

import numpy as np

from mcmc_engine.inputs.table import Vector
from mcmc_engine.kernels.compiler.jit import Generator
from mcmc_engine.models.robust_design.population import Chances, Population
from mcmc_engine.parts.results import Replicate


class Checks:
    def __init__(self, population: Population) -> None:
        self._population, histories, schedule = population, population.histories, population.schedule
        seen_in, periods = histories.seen_in, len(schedule.periods)
        self._caught = population.by_stratum(seen_in)
        made = population.surveyed.sum(axis=0) > 0
        visited = schedule.by_period(made[None].astype(int))[0] > 0
        self._within_cells = np.append(made, visited)
        self._within = (histories.frequency @ np.hstack([histories.seen, seen_in]))[self._within_cells]
        labels = [f"captures on survey {name}" for name in schedule.surveys]
        labels += [f"animals seen in period {name}" for name in schedule.periods]
        self._within_labels = list(np.array(labels)[self._within_cells])

        record, end = np.nonzero(np.column_stack([seen_in, ~histories.lost]))
        segment = np.flatnonzero(np.diff(record) == 0)
        m_array, self._released = np.zeros((periods, periods + 1)), np.zeros(self._caught.shape, np.int64)
        np.add.at(m_array, (end[segment], end[segment + 1]), histories.frequency[record[segment]])
        np.add.at(
            self._released,
            (population.stratum[record[segment]], end[segment]),
            histories.frequency[record[segment]].astype(np.int64),
        )
        possible = np.outer(
            self._released.any(axis=0) & (np.arange(periods) < periods - 1), np.append(visited, True)
        )
        self._between_cells = np.triu(possible, 1)
        self._between = m_array[self._between_cells]
        ends = [*(f"next seen in {name}" for name in schedule.periods), "never seen again"]
        self._between_labels = [
            f"released in {schedule.periods[s]}, {ends[t]}" for s, t in np.argwhere(self._between_cells)
        ]

    def between_periods(self, chances: Chances, rng: Generator) -> Replicate:
        """The m-array, given the animals released in each period."""
        strata, periods, _ = chances.seen.shape
        fates = np.zeros((strata, periods, periods + 1))
        # By (stratum, period of release, class), for animals not seen since.
        onsite, offsite = np.zeros((2, *chances.seen.shape))
        for t in range(periods):
            survive, leave, stay = (
                rate[:, t, None, None]
                for rate in (chances.survival, chances.emigration, chances.staying_away)
            )
            onsite, offsite = (
                survive * (onsite * (1 - leave) + offsite * (1 - stay)),
                survive * (onsite * leave + offsite * stay),
            )
            fates[:, :, t] = (onsite * chances.seen[:, t, None]).sum(axis=2)
            onsite *= 1 - chances.seen[:, t, None]
            onsite[:, t] = _shares(chances.masses * chances.seen[:, t])
        fates[:, :, -1] = (1 - fates.sum(axis=2)).clip(min=0)
        expected = (self._released[:, :, None] * fates).sum(axis=0)[self._between_cells]
        fresh = rng.multinomial(self._released, _shares(fates)).sum(axis=0)[self._between_cells].astype(float)
        return Replicate(
            "between periods", self._between, expected, fresh, "chi_square", labels=self._between_labels
        )

    def within_periods(self, chances: Chances, abundance: Vector, rng: Generator) -> Replicate:
        """Captures on each survey, and animals seen in each period, given abundance (groups, periods)."""
        population, (strata, periods, _) = self._population, chances.seen.shape
        # Each animal seen stands for 1 / p* like it.
        weights = (
            np.ones((strata, periods))
            if population.full
            else self._caught / (chances.seen @ chances.masses + 1e-300)
        )
        mean, drawn = np.zeros((2, *chances.seen.shape))
        for group, onsite in enumerate(abundance.astype(np.int64)):
            members = population.group == group
            shares = _shares((weights[members].T[:, :, None] * chances.masses).reshape(periods, -1))
            for into, counts in ((mean, onsite[:, None] * shares), (drawn, rng.multinomial(onsite, shares))):
                into[members] = counts.reshape(periods, members.sum(), -1).swapaxes(0, 1)
        expected = self._catch(chances, mean, np.multiply)
        fresh = self._catch(chances, drawn.astype(np.int64), rng.binomial)
        return Replicate(
            "within periods", self._within, expected, fresh, "chi_square", labels=self._within_labels
        )

    def _catch(self, chances: Chances, onsite: np.ndarray, thin: Callable[..., np.ndarray]) -> Vector:
        """thin(animals, p) gives those caught, in expectation or at random."""
        marked, captures = np.zeros_like(onsite), []
        for survey, t in enumerate(self._population.schedule.period_of):
            new = thin(onsite[:, t] - marked[:, t], chances.detection[:, survey, :, 0])
            captures.append(new.sum() + thin(marked[:, t], chances.detection[:, survey, :, 1]).sum())
            marked[:, t] += new
        return np.append(captures, marked.sum(axis=(0, 2)))[self._within_cells].astype(float)


def total_of(between: Replicate, within: Replicate) -> Replicate:
    """The sum of the two χ²."""
    observed, expected, fresh = (
        np.append(getattr(between, name), getattr(within, name))
        for name in ("observed", "expected", "replicated")
    )
    return Replicate("total", observed, expected, fresh, "chi_square", has_residuals=False)


def _shares(weights: Vector) -> Vector:
    totals = weights.sum(axis=-1, keepdims=True)
    return weights / np.where(totals > 0, totals, 1)
