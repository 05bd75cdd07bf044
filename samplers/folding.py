"""Several modes, folded onto one, so that any sampler draws them in their true shares.

Smooth weights w_k(x), which sum to 1, split the posterior into pieces π(x) w_k(x), one for each mode. A map
x = T_k(z) makes piece k look standard normal. The sampler moves z under the sum of the mapped pieces,

    f(z) = Σ_k π(T_k z) w_k(T_k z) |det T_k′(z)|,

which has one mode. Then k is drawn in proportion to its term, and x = T_k z. That x has the distribution π
whatever the weights and maps, so no estimate of a mode's mass enters the draws. A move of z is corrected by
Metropolis–Hastings, and every sweep is a jump between modes. It costs one evaluation for each mode.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.handles import Density, Update, handle_table, log_density
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.numerics.vectors import copy, dot
from mcmc_engine.samplers.borders import fit_borders
from mcmc_engine.samplers.metric import (
    Metric,
    log_determinant,
    pull_back,
    unit_metric,
    unwhiten,
    whiten_rows,
)
from mcmc_engine.samplers.modes import LogDensity, Mode, find_mode, with_numerical_gradient
from mcmc_engine.samplers.records import STATISTICS, as_vector, new_record
from mcmc_engine.samplers.ridges import fit_map
from mcmc_engine.samplers.sweep import State, Step
from mcmc_engine.samplers.transport import (
    SCRATCH,
    TransportMap,
    apply_layers,
    identity_map,
    invert_map,
    pull_back_layers,
)

_IMPORTANCE_DRAWS = 200


class _Piece(NamedTuple):
    density: int  # π's handle
    borders: Matrix  # (modes, d + 1): w is the softmax of these linear functions, whose constants come last
    mode: int
    weights: Vector  # (modes,) scratch


class _MappedPiece(NamedTuple):
    piece: int
    centre: Vector
    metric: Metric
    log_volume: Vector  # (1,), of the metric
    transport: TransportMap
    point: Vector  # scratch: the last T z
    by_point: Vector


class _Sum(NamedTuple):
    pieces: Integers  # (modes, 1), handles of the mapped pieces
    log_terms: Vector  # scratch: each one's last value
    gradients: Matrix


@inner_kernel
def _log_sum(logs: Vector) -> float:
    top, total = -math.inf, 0.0
    for k in range(logs.size):
        top = max(top, logs[k])
    if not math.isfinite(top):
        return -math.inf
    for k in range(logs.size):
        total += math.exp(logs[k] - top)
    return top + math.log(total)


@inner_kernel
def _set_log_weights(borders: Matrix, position: Vector, logs: Vector) -> None:
    for k in range(logs.size):
        logs[k] = dot(position, borders[k, : position.size]) + borders[k, position.size]
    total = _log_sum(logs)
    for k in range(logs.size):
        logs[k] -= total


@inner_kernel
def _draw_in_proportion(rng: Generator, logs: Vector) -> int:
    total, left, chosen = _log_sum(logs), rng.random(), 0
    for k in range(logs.size):
        if left >= 0.0 and logs[k] > -math.inf:
            chosen = k
            left -= math.exp(logs[k] - total)
    return chosen


@bound_kernel
def _log_piece(position: Vector, gradient: Vector, piece: _Piece) -> float:
    value = log_density(piece.density, position, gradient)
    if not math.isfinite(value):
        return -math.inf
    _set_log_weights(piece.borders, position, piece.weights)
    for k in range(piece.weights.size):
        share = (1.0 if k == piece.mode else 0.0) - math.exp(piece.weights[k])
        for i in range(gradient.size):
            gradient[i] += share * piece.borders[k, i]
    return value + piece.weights[piece.mode]


@bound_kernel
def _log_mapped_piece(folded: Vector, gradient: Vector, data: _MappedPiece) -> float:
    point, by_point = data.point, data.by_point[: gradient.size]
    unwhiten(data.metric, folded, point)
    for i in range(point.size):
        point[i] += data.centre[i]
    log_jacobian = data.log_volume[0] + apply_layers(data.transport, point)
    value = log_density(data.piece, point, by_point) + log_jacobian
    if not math.isfinite(value):
        return -math.inf
    if gradient.size:
        pull_back_layers(data.transport, by_point)
        pull_back(data.metric, by_point, gradient)
    return value


@bound_kernel
def _log_folded(folded: Vector, gradient: Vector, data: _Sum) -> float:
    for k in range(data.log_terms.size):
        data.log_terms[k] = log_density(data.pieces[k, 0], folded, data.gradients[k, : gradient.size])
    total = _log_sum(data.log_terms)
    for i in range(gradient.size):
        gradient[i] = 0.0
    for k in range(data.log_terms.size):
        if data.log_terms[k] > -math.inf:
            share = math.exp(data.log_terms[k] - total)
            for i in range(gradient.size):
                gradient[i] += share * data.gradients[k, i]
    return total


class _Unfolding(NamedTuple):
    density: int  # f's handle
    folded: Vector
    log_terms: Vector
    points: Matrix
    position: Vector
    move_statistics: Vector
    statistics: Vector  # the move's, and then the mode


@bound_kernel
def _unfold(rng: Generator, iteration: int, data: _Unfolding) -> None:
    log_density(data.density, data.folded, data.folded[:0])
    mode = _draw_in_proportion(rng, data.log_terms)
    copy(data.points[mode], data.position)
    copy(data.move_statistics, data.statistics)
    data.statistics[data.move_statistics.size] = mode


class _Refolding(NamedTuple):
    borders: Matrix
    centres: Matrix
    whitening: Matrix  # (modes × d, d): each metric's inverse
    position: Vector
    folded: Vector
    weights: Vector


@bound_kernel
def _refold(rng: Generator, iteration: int, data: _Refolding) -> None:
    """z and k given x, for maps that are linear."""
    _set_log_weights(data.borders, data.position, data.weights)
    mode, size = _draw_in_proportion(rng, data.weights), data.position.size
    for i in range(size):
        row = data.whitening[mode * size + i]
        data.folded[i] = dot(row, data.position) - dot(row, data.centres[mode])


class _TuningStep(Step):
    """All of its state is tuning."""

    def __init__(self, name: str, update: Update, state: State) -> None:
        super().__init__(update, state)
        self.name = name

    def export(self) -> State:
        return {}


class Folding:
    """One chain's folded density. is_linear leaves out the transport maps, so that x can be folded again."""

    def __init__(self, density: Density, size: int, count: int, is_linear: bool) -> None:
        self.count, self.folded = count, np.zeros(size)
        self._borders, self._centres = np.zeros((count, size + 1)), np.zeros((count, size))
        self._points, self._log_terms = np.zeros((count, size)), np.zeros(count)
        self._whitening = np.zeros((count * size if is_linear else 0, size))
        self._pieces = [
            Density(_log_piece, _Piece(density.handle, self._borders, k, np.zeros(count)))
            for k in range(count)
        ]
        self._maps = [
            _MappedPiece(
                piece.handle,
                centre,
                unit_metric(size),
                np.zeros(1),
                identity_map(0 if is_linear else size),
                point,
                np.zeros(size),
            )
            for piece, centre, point in zip(self._pieces, self._centres, self._points)
        ]
        self._mapped = [Density(_log_mapped_piece, data) for data in self._maps]
        handles = handle_table([[mapped.handle] for mapped in self._mapped], 1)
        self.density = Density(_log_folded, _Sum(handles, self._log_terms, np.zeros((count, size))))
        self.state = {"centres": self._centres, "borders": self._borders, "whitening": self._whitening}
        for k, data in enumerate(self._maps):
            arrays = {**data.metric._asdict(), **data.transport._asdict(), "log_volume": data.log_volume}
            self.state |= {f"{k}.{name}": array for name, array in arrays.items() if name not in SCRATCH}

    def fit(self, modes: list[Mode], has_gradient: bool, rng: Generator) -> None:
        self._borders[:] = fit_borders(modes, rng)
        for k, (mode, piece, data) in enumerate(zip(modes, self._pieces, self._maps)):
            density: LogDensity = piece if has_gradient else with_numerical_gradient(piece)
            own = find_mode(density, mode.position, rng)
            data.centre[:], data.log_volume[0] = own.position, log_determinant(own.metric)
            for ours, theirs in zip(data.metric, own.metric):
                np.copyto(ours, theirs)
            if data.transport.drivers.size:
                fit_map(data.transport, density, own.position, own.metric)
            if self._whitening.size:
                size = own.position.size
                self._whitening[k * size : (k + 1) * size] = whiten_rows(own.metric, np.eye(size)).T

    def copy_from(self, other: "Folding") -> None:
        for ours, theirs in zip(self.state.values(), other.state.values()):
            ours[...] = theirs

    def log_masses(self, rng: Generator) -> Vector:
        """Each piece's mass up to a common factor, by importance sampling from one t."""
        size = self.folded.size
        degrees = max(6, size)
        spreads = np.sqrt(degrees / rng.chisquare(degrees, _IMPORTANCE_DRAWS))
        draws = spreads[:, None] * rng.standard_normal((_IMPORTANCE_DRAWS, size))
        log_t = -(degrees + size) / 2 * np.log1p((draws**2).sum(axis=1) / degrees)
        logs = np.array([[mapped(draw) for draw in draws] for mapped in self._mapped])
        return np.logaddexp.reduce(logs - log_t, axis=1)

    def fold(self, position: Vector) -> Vector:
        """The z of this x, in the piece that has most weight there."""
        data = self._maps[int((self._borders @ np.append(position, 1)).argmax())]
        return whiten_rows(data.metric, invert_map(data.transport, position) - data.centre)

    def likeliest_point(self) -> Vector:
        """The x of the present z, in the piece that has most density there."""
        self.density(self.folded)
        return self._points[self._log_terms.argmax()]

    def unfolding_step(self, position: Vector, move_statistics: Vector) -> Step:
        """It follows the move of z, and sets the position. Its statistics are the move's, and the mode."""
        statistics = new_record(*STATISTICS, "mode")
        data = _Unfolding(
            self.density.handle,
            self.folded,
            self._log_terms,
            self._points,
            position,
            move_statistics,
            as_vector(statistics),
        )
        step = _TuningStep("modes", Update(_unfold, data), self.state | {"position": position})
        step.statistics = statistics
        return step

    def refolding_step(self, position: Vector) -> Step:
        """It goes before the move of z, in a sweep whose other steps change the position."""
        data = _Refolding(
            self._borders, self._centres, self._whitening, position, self.folded, np.zeros(self.count)
        )
        return _TuningStep("refold", Update(_refold, data), {})
