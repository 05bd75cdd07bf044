"""The step that moves a vector under a log density, and the warm-up that picks and tunes its method.

The moves see the density through a transport map and a linear metric, under which it is nearly standard
normal. With few dimensions, warm-up first tries independence proposals, which need no gradient, and keeps
them if an effective draw takes only a few. Otherwise Hamiltonian trajectories take over, of a set duration
where that is enough and else by NUTS, or a random walk where there is no gradient. Each window refits the
margins and the metric to its own draws. Nothing changes after warm-up, so the draws that are kept come from
one Markov chain.
"""

import math

import numpy as np

from mcmc_engine.kernels.compiler.handles import Density, Update
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.kernels.compiler.parallel import compile_with_the_rest
from mcmc_engine.samplers.autocorrelation import longest_correlation_time
from mcmc_engine.samplers.hamiltonian import WARM_UP_SHARE, hamiltonian_move
from mcmc_engine.samplers.independence import (
    independence_move,
    proposals_per_effective_draw,
    refit_proposal,
)
from mcmc_engine.samplers.margins import fit_margins, skew_rows, straighten_rows
from mcmc_engine.samplers.metric import (
    DENSE_LIMIT,
    fit_to_draws,
    fit_to_gradients,
    marginal_sds,
    unwhiten_rows,
    whiten_rows,
)
from mcmc_engine.samplers.modes import Mode, with_numerical_gradient
from mcmc_engine.samplers.nuts import nuts_move
from mcmc_engine.samplers.random_walk import random_walk_move
from mcmc_engine.samplers.records import fields_of
from mcmc_engine.samplers.ridges import fit_map
from mcmc_engine.samplers.state import new_state, take_history
from mcmc_engine.samplers.step_size import set_step_size, settle_step_size
from mcmc_engine.samplers.sweep import WINDOWS, State, Step
from mcmc_engine.samplers.transport import SCRATCH, apply_map, invert_map, pull_back_map

METHODS = ("independence", "random_walk", "langevin", "hamiltonian", "nuts")  # stored as places in this
NEEDS_GRADIENT = ("langevin", "hamiltonian", "nuts")
_MOVES = (independence_move, random_walk_move, hamiltonian_move, hamiltonian_move, nuts_move)

_FEW_DIMENSIONS = 40  # up to which independence proposals are tried
_USUALLY_NORMAL = 20  # dimensions, up to which they seldom fail
_NEARLY_NORMAL = 25  # proposals for an effective draw, within which trajectories need no NUTS
_LONGEST_STEP = 1.2  # of a set duration; a few longer ones could make half a turn, and only mirror the point
_GRADIENT_COST = 4.5  # proposals for an effective draw, beyond which gradients are the safer choice
_ESTIMATE_SAVING = 2  # how many more proposals are worth it when they need only an estimated likelihood
_LENIENCY = (4, 2, 1, 1)  # by window: early ones judge a proposal that has had little fitting
_CORRELATION = -0.5  # measured: beyond this, means gain and tails lose
_DURATION = 2.3  # measured: past the π / 2 in which a normal forgets its start, means gain and tails lose
_DURATION_PER_SD = 2.0  # a skewed coordinate spreads wider than the metric has it, and takes longer to cross
# A set duration does as well as NUTS for half the steps, if NUTS needs few and never diverges.
_FULL_TURN, _FEW_STEPS = 2 * math.pi, 18
# A scalar that takes more draws than this for an effective one gets longer trajectories, in proportion.
_CORRELATION_TIME, _LONGEST_DURATION = 4.5, 12.0
_FIRST_SKEWED = 1  # the window from which there are enough draws to fit margins to
_FIRST_JUDGED = 2  # the window from which the metric is good enough for a divergence to count
_NEGLIGIBLE_FALL = 6.0  # in log density, below that of a typical draw, at which a narrow peak holds no mass
_OVERDISPERSION = 1.5  # of the starts, in posterior sds, so that R-hat can see poor mixing
_MORE_CARE = 0.6  # after a divergence, the target acceptance moves this share of its way to 1
_MOST_CAUTION = 0.5  # of the step that diverged: at a wall no step is short enough for the target
_MOST_REPEATS, _MOST_WALKS = 12, 50  # independence proposals, and random-walk steps, for one draw
_LEAST_HISTORY = 10  # draws that a window needs to retune from
_LANGEVIN_ACCEPTANCE, _RANDOM_WALK_ACCEPTANCE = 0.574, 0.234  # the optima (Roberts and Rosenthal 2001)


class AdaptiveStep(Step):
    """Moves `position` in place. Call `start` before the first sweep, unless restoring a checkpoint.

    conditional says that other steps of the sweep change the density. may_estimate[0] is set to 1
    while the method is independence, for which an unbiased estimate of the density is enough. The first
    `scalars` coordinates, by default all, may be skewed.
    """

    name, version = "adaptive", 2
    has_history = True

    def __init__(
        self,
        density: Density,
        position: Vector,
        method: str = "auto",
        conditional: bool = False,
        has_gradient: bool = True,
        target_acceptance: float = 0.8,
        may_estimate: Integers | None = None,
        scalars: int | None = None,
    ) -> None:
        self._density, self._automatic = density, method == "auto"
        self._has_gradient, self._target_acceptance = has_gradient, target_acceptance
        self._scalars = position.size if scalars is None else scalars
        self.sampler = sampler = new_state(density.handle, position, conditional, self._scalars)
        self._updates: dict[str, Update] = {}
        self._method, self._evidence = np.zeros(1, np.int64), np.zeros(1)
        self.cost_of_map = 1.0  # as `fit_map` gives it; known only to the step that fitted it
        self._is_irregular = np.zeros(1, np.int64)  # 1 for a posterior that no t comes near
        self._may_estimate = np.zeros(1, np.int64) if may_estimate is None else may_estimate
        self._gradient_cost = _GRADIENT_COST if may_estimate is None else _GRADIENT_COST * _ESTIMATE_SAVING
        self.statistics = sampler.statistics
        transport = sampler.transport._asdict()
        self.state = {
            "result": position,
            "position": sampler.position,
            "gradient": sampler.gradient,
            "centre": sampler.centre,
            "method": self._method,
            "may_estimate": self._may_estimate,
            "evidence": self._evidence,
            "is_irregular": self._is_irregular,
            **fields_of(sampler.tuning),
            **fields_of(sampler.settings),
            **fields_of(sampler.statistics),
            **{f"metric_{name}": array for name, array in sampler.metric._asdict().items()},
            **{f"transport_{name}": array for name, array in transport.items() if name not in SCRATCH},
            **{f"margins_{name}": x for name, x in sampler.margins._asdict().items() if name != "slopes"},
        }
        if sampler.transport.drivers.size:
            compile_with_the_rest(apply_map, sampler.transport, position)
            compile_with_the_rest(pull_back_map, sampler.transport, position)
        if self._automatic:
            is_worth_a_trial = position.size <= _FEW_DIMENSIONS and not conditional
            method = "independence" if is_worth_a_trial else self._fallback()
        self._use(method)

    @property
    def method(self) -> str:
        return METHODS[self._method[0]]

    def update(self) -> Update:
        return self._update_of(self.method)

    def bind_likely_moves(self) -> None:
        """Those that warm-up may well choose, so that they can be compiled side by side."""
        self.update()
        if self._automatic and self._has_gradient and self.sampler.position.size > _USUALLY_NORMAL:
            for method in ("hamiltonian", "nuts"):
                self._update_of(method)

    def _update_of(self, method: str) -> Update:
        if method not in self._updates:
            self._updates[method] = Update(_MOVES[METHODS.index(method)], self.sampler)
        return self._updates[method]

    def export(self) -> State:
        """Nothing: the position is in the sampler's coordinates, and the engine exports the parameters."""
        return {}

    def log_density(self) -> float:
        return self._density_at(self.sampler.position)

    def _density_at(self, own: Vector) -> float:
        mapped = own.copy()
        log_jacobian = skew_rows(self.sampler.margins, mapped[None], np.zeros((1, mapped.size)))
        log_jacobian += apply_map(self.sampler.transport, mapped)
        return self._density(mapped) + log_jacobian

    def start(
        self, mode: Mode, rng: Generator, like: "AdaptiveStep | None" = None, is_folded: bool = False
    ) -> None:
        """Take the mode's shape, and stand somewhat further from it than a typical draw.

        like is a step that has started from the same mode, whose transport map need not be fitted again.
        is_folded says that the density is one of folded modes.
        """
        sampler, size = self.sampler, mode.position.size
        for ours, theirs in zip(sampler.metric, mode.metric):
            np.copyto(ours, theirs)
        if like is not None:
            for ours, theirs in zip(sampler.transport, like.sampler.transport):
                np.copyto(ours, theirs)
        elif sampler.transport.drivers.size:
            density = self._density if self._has_gradient else with_numerical_gradient(self._density)
            self.cost_of_map = fit_map(sampler.transport, density, mode.position, mode.metric, is_folded)
        sampler.centre[:], sampler.margins.used[0] = mode.position, 0
        offset = _OVERDISPERSION * unwhiten_rows(sampler.metric, rng.standard_normal(size))
        lowest = mode.log_density - 10 - 3 * size  # far below the size / 2 by which a typical draw falls
        for shrink in (*0.7 ** np.arange(40), 0):
            sampler.result[:] = sampler.position[:] = mode.position + shrink * offset
            apply_map(sampler.transport, sampler.result)
            if self._density(sampler.result) > lowest:
                break
        self._may_estimate[0] = self.method == "independence"

    def log_shortfall(self, point: Vector) -> float:
        """How much less often than at its centre the first t proposes this point, for its density."""
        own, centre = invert_map(self.sampler.transport, point), self.sampler.centre
        rise = self._density_at(own) - self._density_at(centre)
        return rise - self._log_proposal(own) + self._log_proposal(centre)

    def _log_proposal(self, own: Vector) -> float:
        """The t's log density, up to a constant, in the sampler's own coordinates."""
        degrees = float(self.sampler.settings["degrees_of_freedom"])
        white = whiten_rows(self.sampler.metric, own - self.sampler.centre)
        return -(degrees + own.size) / 2 * math.log1p(white @ white / degrees)

    def require_exact_density(self, is_required: bool) -> None:
        """For others who evaluate it before the first sweep, or who take over from this step."""
        self._may_estimate[0] = self.method == "independence" and not is_required

    def follow_gradients(self) -> None:
        """Give up independence proposals, for a posterior that is known to be far from normal."""
        self._is_irregular[0] = 1
        self._use(self._fallback())

    def stand_at(self, position: Vector) -> None:
        """Move to a point in the density's own coordinates."""
        self.sampler.position[:] = invert_map(self.sampler.transport, position)
        straighten_rows(self.sampler.margins, self.sampler.position[None], np.zeros((1, position.size)))
        self.sampler.result[:] = position
        self.sampler.settings["is_stale"] = 1

    def end_window(self, window: int) -> None:
        sampler, tuning = self.sampler, self.sampler.tuning
        points, gradients, numbers = take_history(sampler)
        settle_step_size(tuning, _LONGEST_STEP if self.method == "hamiltonian" else math.inf)
        diverged = tuning["warmup_divergences"] > 0
        tuning["warmup_divergences"] = 0
        if len(points) < _LEAST_HISTORY or window == WINDOWS - 1:
            return
        if self.method == "independence":
            self._retune_independence(window, points, numbers)
        elif self.method == "random_walk":
            fit_to_draws(sampler.metric, points)
        else:
            settled = len(points) // 3 if window == 0 else 0
            points, gradients = points[settled:], gradients[settled:]
            if window >= _FIRST_SKEWED:
                self._refit_margins(points, gradients)
            fit_to_gradients(sampler.metric, points, gradients)
            was_hamiltonian = self.method == "hamiltonian"
            self._judge_trajectories(numbers[settled:].mean(), diverged and window >= _FIRST_JUDGED)
            if self.method == "hamiltonian":
                self._set_duration(points, was_hamiltonian and window == WINDOWS - 2)

    def _set_duration(self, points: Matrix, is_final: bool) -> None:
        """Long enough to cross the widest coordinate, and in the end to move the slowest scalar."""
        settings = self.sampler.settings
        widest = (points.std(axis=0) / marginal_sds(self.sampler.metric)).max()
        duration = np.clip(_DURATION_PER_SD * widest, _DURATION, _FULL_TURN)
        if is_final and self._scalars:
            slowness = longest_correlation_time(points[:, : self._scalars]) / _CORRELATION_TIME
            duration = np.clip(WARM_UP_SHARE * settings["duration"] * slowness, duration, _LONGEST_DURATION)
        settings["duration"] = duration

    def _refit_margins(self, points: Matrix, gradients: Matrix) -> None:
        """The draws and their gradients, and the sampler itself, go over to the new coordinates."""
        sampler = self.sampler
        moved = (points, gradients), (sampler.position[None], sampler.gradient[None])
        for rows in moved:
            skew_rows(sampler.margins, *rows)
        fit_margins(sampler.margins, points[:, : self._scalars])
        for rows in moved:
            straighten_rows(sampler.margins, *rows)
        sampler.settings["is_stale"] = 1

    def _judge_trajectories(self, steps: float, diverged: bool) -> None:
        """Take more care after a divergence, and else trade NUTS for a set duration where that is enough."""
        tuning = self.sampler.tuning
        if diverged:
            tuning["target_acceptance"] += _MORE_CARE * (1 - tuning["target_acceptance"])
            tuning["shortest"] = _MOST_CAUTION * tuning["step_size"]
        if not self._automatic:
            return
        target = tuning["target_acceptance"]
        is_regular = steps < _FEW_STEPS and target == self._target_acceptance and not self._is_irregular[0]
        method = "hamiltonian" if is_regular else "nuts"
        if method != self.method:
            self._use(method, tuning["step_size"])
            tuning["target_acceptance"] = target

    def _retune_independence(self, window: int, points: Vector, log_weights: Vector) -> None:
        sampler = self.sampler
        own = float(sampler.statistics["lp"]) - self._log_proposal(sampler.position)
        # A chain may be stuck where an earlier window's proposal fell. A changing density gives no weights.
        cost = 1.0 if sampler.conditional else proposals_per_effective_draw(np.append(log_weights, own))
        limit = self._gradient_cost if self._has_gradient else 3 * sampler.position.size + 5
        gives_up = self._automatic and cost > limit * _LENIENCY[window]
        if gives_up:
            self._leave_far_spike()
        if sampler.position.size <= DENSE_LIMIT:
            self._evidence[0] = refit_proposal(sampler, points, log_weights, self._evidence[0])
        if gives_up:
            self._is_irregular[0] = cost > _NEARLY_NORMAL
            self._use("hamiltonian" if self._has_gradient and cost <= _NEARLY_NORMAL else self._fallback())
        elif window == WINDOWS - 2:
            # A cost much over 2 means heavy tails, where a chain sticks for longer than warm-up showed.
            sampler.settings["repeats"] = np.clip(round(2 * min(cost, 100) - 2.5), 1, _MOST_REPEATS)
            sampler.settings["correlation"] = _CORRELATION

    def _leave_far_spike(self) -> None:
        """A proposal may have found a low, narrow peak, from which no local move would escape.

        A high one may be a mode that the search missed. The chain stays there, for R-hat to show.
        """
        sampler = self.sampler
        typical = self._density_at(sampler.centre) - sampler.position.size / 2
        if sampler.statistics["lp"] < typical - _NEGLIGIBLE_FALL:
            sampler.position[:] = sampler.centre

    def _fallback(self) -> str:
        return "nuts" if self._has_gradient else "random_walk"

    def _use(self, method: str, step_size: float | None = None) -> None:
        settings, tuning, size = self.sampler.settings, self.sampler.tuning, self.sampler.position.size
        self._method[0] = METHODS.index(method)
        self._may_estimate[0] = 0
        settings["is_stale"] = 1
        settings["degrees_of_freedom"] = max(6, size // 2)
        settings["duration"] = _DURATION if method == "hamiltonian" else 0
        if method == "random_walk":
            settings["repeats"] = min(2 * size, _MOST_WALKS)
            tuning["target_acceptance"] = _RANDOM_WALK_ACCEPTANCE + 0.2 / size
            set_step_size(tuning, 2.4 / math.sqrt(size))
        else:
            settings["repeats"] = 1
            is_langevin = method == "langevin"
            tuning["target_acceptance"] = _LANGEVIN_ACCEPTANCE if is_langevin else self._target_acceptance
            set_step_size(tuning, step_size or size**-0.25)
