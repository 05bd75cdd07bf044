"""All chains of a run, and the search for modes that decides where they start and how they move."""

import itertools
import math
from typing import Any

import numpy as np

from mcmc_engine.inference.layout import build_layout
from mcmc_engine.inference.mixture_choice import try_mixture
from mcmc_engine.inference.model_chain import ModelChain
from mcmc_engine.inference.pilots import Pilot, distinct_pilots, pilot_length, weigh
from mcmc_engine.inference.standardising import standardise_at
from mcmc_engine.inference.starts import Found, find_modes
from mcmc_engine.kernels.compiler.jit import Generator
from mcmc_engine.models.base import Model
from mcmc_engine.samplers.adaptation import NEEDS_GRADIENT
from mcmc_engine.samplers.folding import Folding
from mcmc_engine.samplers.metric import DENSE_LIMIT
from mcmc_engine.samplers.modes import Mode, find_mode
from mcmc_engine.variables import Variable

__all__ = ["Chains", "ModelChain"]

_MOST_FOLDED = 4  # modes; each adds an evaluation to every step
_WORTH_WEIGHING = 12.0  # Laplace's approximation to a log mass is never out by this much
_WORTH_SAMPLING = 0.001  # a share of the mass that no interval would show
_FACTOR_PILOTS = 3


class Chains:
    """All chains of a run, each with its own random stream and scratch."""

    def __init__(self, model: Model, field_stride: int | None = None) -> None:
        sampling = model.study.config.sampling
        if sampling.sampler in NEEDS_GRADIENT and not model.has_gradient:
            message = "this model has no gradient. Choose auto, independence or random_walk."
            raise model.study.error("sampling.sampler", message)
        layout, stride = build_layout(model.parameters), field_stride or model.field_stride
        self._search_seed, *seeds = np.random.SeedSequence(sampling.seed).spawn(sampling.chains + 1)
        self.chains = [ModelChain(model, layout, np.random.default_rng(seed), stride) for seed in seeds]
        self.search: dict[str, Any] | None = None  # what the search for modes found, once there has been one

    @property
    def variables(self) -> list[Variable]:
        return self.chains[0].variables

    def fold(self, modes: int) -> None:
        for chain in self.chains:
            chain.fold(modes)

    def start(self, search: bool = True) -> None:
        """Find the modes once, and scatter the chains around those that hold mass."""
        first, rng = self.chains[0], np.random.default_rng(self._search_seed)
        self.fold(1)
        if first.move is None or first.target.kernels.steps:
            for chain in self.chains:
                self._start_own_steps(chain)
            if search:
                self._search_own_steps(rng)
            return
        self._prepare(first)
        if search and not all(term.has_mode for term in first.target.terms):
            self._search_factors(rng)
            return
        if not search:
            self._start_at(first.target.find_mode(rng))
            return
        found = find_modes(first.target, rng)
        if first.target.terms and first.target.position.size > DENSE_LIMIT:
            found = self._without_false_peaks(found, rng)
        mode = self._fold_modes(found, rng)
        self._start_at(mode)
        try_mixture(self.chains, mode, found.shoulders, lambda warmup: self._twin_at(mode, warmup, rng), rng)

    @staticmethod
    def _prepare(chain: ModelChain) -> None:
        chain.target.values_at(chain.target.position)
        if chain.target.kernels.start:
            chain.target.kernels.start(chain.rng)

    def _start_own_steps(self, chain: ModelChain) -> None:
        """Under steps of the model's own, each chain has a density of its own, which changes."""
        self._prepare(chain)
        if chain.move is not None:
            chain.start_at(chain.target.find_mode(np.random.default_rng(self._search_seed)))
            chain.target.values_at(chain.target.position)

    def _start_at(self, mode: Mode) -> None:
        first = self.chains[0]
        first.start_at(mode)
        for chain in self.chains[1:]:
            self._prepare(chain)
            chain.start_at(mode, like=first)
        for chain in self.chains:
            chain.target.values_at(chain.target.position)

    def _new_chain(self, warmup: int, rng: Generator) -> ModelChain:
        first = self.chains[0]
        return ModelChain(
            first.target.model, first.target.layout, rng.spawn(1)[0], first.field_stride, warmup
        )

    def _chain_at(self, peak: Mode, warmup: int, rng: Generator) -> ModelChain:
        chain = self._new_chain(warmup, rng)
        self._prepare(chain)
        chain.target.copy_coordinates(self.chains[0].target)
        chain.start_at(peak)
        return chain

    def _twin_at(self, mode: Mode, warmup: int, rng: Generator) -> ModelChain:
        """Like the first chain, which has started at this mode."""
        first, chain = self.chains[0], self._new_chain(warmup, rng)
        chain.fold(first.folding.count if first.folding else 1)
        self._prepare(chain)
        chain.start_at(mode, like=first)
        return chain

    def _search_own_steps(self, rng: Generator) -> None:
        """Run pilots from the starts that the model names. If they disagree, move to the heaviest mode."""
        model = self.chains[0].target.model
        starts = model.pilot_starts()
        if not (starts and (length := pilot_length(model, len(starts)))):
            return
        pilots = [Pilot(self._new_chain(length, rng)) for _ in starts]
        for pilot, start in zip(pilots, starts):
            self._start_own_steps(pilot.chain)
            _adopt(pilot.chain, start)
        weighed = weigh(distinct_pilots(pilots))
        self.search = weighed.record(len(pilots))
        if len(weighed.pilots) > 1:
            for chain, draw in zip(self.chains, weighed.pilots[0].spaced_draws(len(self.chains))):
                _adopt(chain, draw)

    def _search_factors(self, rng: Generator) -> None:
        """The peaks have no loadings, and only start pilots, in which the factors take shape at random."""
        target = self.chains[0].target
        if not (length := pilot_length(target.model, _FACTOR_PILOTS)):
            self._start_at(target.find_mode(rng))
            return
        peaks = find_modes(target, rng, is_brief=True).modes
        starts = list(itertools.islice(itertools.cycle(peaks), _FACTOR_PILOTS))
        pilots = [Pilot(self._chain_at(peak, length, rng)) for peak in starts]
        weighed = weigh(distinct_pilots(pilots))
        self.search, heaviest = weighed.record(len(pilots)), weighed.pilots[0]
        self._start_at(starts[pilots.index(heaviest)])
        if len(weighed.pilots) > 1:
            for chain, draw in zip(self.chains, heaviest.spaced_draws(len(self.chains))):
                chain.stand_at(draw)

    def _without_false_peaks(self, found: Found, rng: Generator) -> Found:
        """Terms that overlap give the joint density a peak for each, around one mode of the mass.

        Laplace's approximation would show that, but with many effects it has only the diagonal of the
        curvature. So pilots are run from the peaks, and those whose pilots meet count as one.
        """
        target, top = self.chains[0].target, max(mode.log_density for mode in found.modes)
        peaks = [
            mode
            for mode, log_mass in zip(found.modes, found.log_masses)
            if max(mode.log_density - top, log_mass - found.log_masses[0]) > -_WORTH_WEIGHING
        ][: _MOST_FOLDED + 1]
        if len(peaks) == 1 or not (length := pilot_length(target.model, len(peaks))):
            return found
        pilots = [Pilot(self._chain_at(peak, length, rng), keeps_its_way=True) for peak in peaks]
        if len(distinct_pilots(pilots)) > 1:
            # Coordinates that were fitted at a false peak are slow, so give each a second leg in better ones.
            for pilot in pilots:
                chain = self._chain_at(peaks[0], length, rng)
                chain.start_at(standardise_at(chain.target, pilot.late_position(), rng))
                pilot.go_on_in(chain)
            if len(distinct := distinct_pilots(pilots)) > 1:
                return Found([peaks[pilots.index(pilot)] for pilot in distinct], found.starts)
        ends = [target.position_of(pilot.chain.target.values_at(pilot.late_position())) for pilot in pilots]
        return Found([standardise_at(target, np.mean(ends, axis=0), rng)], found.starts)

    def _fold_modes(self, found: Found, rng: Generator) -> Mode:
        """Fold the modes that matter, if there are several. Return the mode of what the move will see."""
        first = self.chains[0]
        rough = found.log_masses
        log_masses = rough.copy()
        sampled = np.flatnonzero(rough > rough[0] - _WORTH_WEIGHING)[:_MOST_FOLDED].tolist()
        folding = self._fold_first([found.modes[k] for k in sampled], rng)
        if folding is not None:
            weighed = folding.log_masses(rng)
            if np.isfinite(weighed).all():
                log_masses[sampled] = weighed - weighed[0] + rough[0]
            # Either estimate may be too low, and sampling a mode of no mass costs only time.
            largest = np.maximum(rough - rough[0], log_masses - log_masses.max())
            kept = [k for k in sampled if largest[k] > math.log(_WORTH_SAMPLING)]
            if kept != sampled:
                sampled, folding = kept, self._fold_first([found.modes[k] for k in kept], rng)
        self.fold(len(sampled))
        self.search = found.record(first.target, log_masses, sampled)
        if folding is None:
            return found.modes[sampled[0]]
        return find_mode(first.differentiable, np.zeros(folding.folded.size), rng)

    def _fold_first(self, modes: list[Mode], rng: Generator) -> Folding | None:
        first = self.chains[0]
        first.fold(len(modes))
        if first.folding:
            first.folding.fit(modes, first.target.model.has_gradient, rng)
        return first.folding


def _adopt(chain: ModelChain, draw: dict[str, Any]) -> None:
    for name, value in draw.items():
        chain.target.model.parameters.all[name].of(chain.target.values)[:] = value
    for step in chain.target.kernels.steps:
        step.adopt(draw, chain.rng)
