"""The search for modes by short chains from dispersed starts, where climbing to peaks cannot serve.

With many effects, a peak of the joint density may lie far from the mass, and a model with steps of its own
has no density to climb. Pilots that settle together have found one mode, and those that stay apart several.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mcmc_engine.inference.landmarks import Landmarks, landmarks_of, standing_apart, unbounded
from mcmc_engine.inference.model_chain import ModelChain
from mcmc_engine.kernels.compiler.jit import Matrix, Vector
from mcmc_engine.models.base import Model

_SHARE = 0.1  # of the run's sweeps that the pilots may take; early sweeps cost more than later ones
_SHORTEST, _LONGEST = 100, 200  # sweeps of a pilot
# The shares of those from which draws are kept, and at which they are first compared. Both end a window of
# warm-up, and after the second a sweep may repeat its moves.
_SETTLED, _FIRST_LOOK = 0.5, 0.85
_DRAWS_PER_SCALAR = 3  # fewer cannot measure a mode's volume
# By how much a log mass may be out: from the marginal density of the scalars, and from the joint density.
_MARGINAL_ERROR, _JOINT_ERROR = 5.0, 25.0


def pilot_length(model: Model, pilots: int) -> int:
    """The sweeps of each; 0 if the run is too short to pay for them."""
    sampling = model.study.config.sampling
    sweeps = sampling.chains * (sampling.warmup + sampling.draws * sampling.thin)
    length = min(round(_SHARE * sweeps / pilots), _LONGEST)
    return length if length >= _SHORTEST else 0


class Pilot:
    """A chain whose warm-up is all that it runs. One that keeps its way meets the pilots that it passed."""

    def __init__(self, chain: ModelChain, keeps_its_way: bool = False) -> None:
        self._first_kept = 0 if keeps_its_way else round(_SETTLED * chain.warmup)
        self.chain, self._parameters = chain, chain.target.model.parameters
        self._draws: list[dict[str, Vector]] = []
        self.positions: list[Vector] = []

    def run_to(self, share: float) -> None:
        chain = self.chain
        while chain.warmed < self._first_kept:
            chain.warm_up(self._first_kept - chain.warmed)
        while chain.warmed < round(share * chain.warmup):
            chain.warm_up(1)
            values = chain.target.values
            self._draws.append({name: each.of(values).copy() for name, each in self._parameters.all.items()})
            self.positions.append(chain.target.position.copy())

    def read(self, name: str) -> Matrix:
        return np.array([draw[name] for draw in self._draws])

    def landmarks(self) -> Landmarks:
        return landmarks_of(self._parameters, self.read)

    def medians(self) -> dict[str, Vector]:
        return {name: np.median(self.read(name), axis=0) for name in self._parameters.all}

    def go_on_in(self, chain: ModelChain) -> None:
        """Keep the draws so far, and add those of a started chain, whose coordinates may differ."""
        self.chain, self.positions = chain, []

    def late_position(self) -> Vector:
        return np.mean(self.positions[-len(self.positions) // 4 :], axis=0)

    def spaced_draws(self, count: int) -> list[dict[str, Vector]]:
        return [self._draws[-1 - k * len(self._draws) // count] for k in range(count)]


def distinct_pilots(pilots: Sequence[Pilot]) -> list[Pilot]:
    """Run them, and return the first of each group. Those that seem apart get longer to meet."""
    for share in (_FIRST_LOOK, 1.0):
        for pilot in pilots:
            pilot.run_to(share)
        marks, group = [pilot.landmarks() for pilot in pilots], np.arange(len(pilots))
        for one, other in itertools.combinations(range(len(pilots)), 2):
            if not standing_apart(marks[one], marks[other]):
                joined = group[[one, other]]
                group[group == joined.max()] = joined.min()
        if not group.any():
            break
    return [pilots[k] for k in np.unique(group)]


class Weighed(NamedTuple):
    """Modes in falling order of mass. error is that of a log share, and None if they could not be weighed."""

    pilots: list[Pilot]
    log_shares: Vector
    error: float | None

    def record(self, starts: int) -> dict[str, Any]:
        """As JSON can hold it."""
        modes = []
        for pilot, log_share in zip(self.pilots, self.log_shares):
            parameters, marks = pilot.chain.target.model.parameters.all, pilot.landmarks()
            scalars = {name: x.tolist() for name, x in pilot.medians().items() if parameters[name].priors}
            medians = {name: float(np.median(draws)) for name, draws in marks.items()}
            modes.append({"log_share": float(log_share), "parameters": scalars, "landmarks": medians})
        return {"starts": starts, "sampled": 1, "modes": modes, "pilots": {"error": self.error}}


def weigh(pilots: list[Pilot]) -> Weighed:
    if len(pilots) == 1:
        return Weighed(pilots, np.zeros(1), 0.0)
    has_steps = bool(pilots[0].chain.target.kernels.steps)
    estimate, error = (_log_marginal_mass, _MARGINAL_ERROR) if has_steps else (_log_joint_mass, _JOINT_ERROR)
    with np.errstate(all="ignore"):
        logs = np.array([estimate(pilot) for pilot in pilots])
    if not np.isfinite(logs).all():
        return Weighed(pilots, np.full(len(pilots), -math.log(len(pilots))), None)
    order = np.argsort(-logs, kind="stable")
    return Weighed([pilots[k] for k in order], logs[order] - np.logaddexp.reduce(logs), error)


def _log_marginal_mass(pilot: Pilot) -> float:
    """The scalars' marginal density at their median, times the volume of a normal like their draws."""
    model, medians = pilot.chain.target.model, pilot.medians()
    columns, log_stretch = [], 0.0
    for name, parameter in model.parameters.all.items():
        for prior, draws, median in zip(parameter.priors, pilot.read(name).T, medians[name]):
            if not prior.is_fixed:
                columns.append(unbounded(prior, draws))
                gaps = np.array([median - prior.low, prior.high - median])
                if np.isfinite(gaps).any():
                    log_stretch -= np.log((1 / gaps).sum())
    if len(pilot.positions) < _DRAWS_PER_SCALAR * len(columns):
        return math.nan
    log_volume = np.linalg.slogdet(np.atleast_2d(np.cov(columns)))[1] / 2
    return model.log_marginal_posterior(model.parameters.values_from(medians)) + log_stretch + log_volume


def _log_joint_mass(pilot: Pilot) -> float:
    """The mean log density, plus the entropy of independent normals with the same mean square gradients."""
    density, gradients = pilot.chain.target.differentiable, np.zeros_like(pilot.positions)
    logs = [density(position, gradient) for position, gradient in zip(pilot.positions, gradients)]
    return float(np.mean(logs) - np.log((gradients**2).mean(axis=0)).sum() / 2)
