"""A chain: a Gibbs sweep over steps, run in compiled blocks, with warm-up in windows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.kernels.compiler.handles import Recorder, Update, record, update
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Record, Vector, kernel
from mcmc_engine.kernels.compiler.parallel import compile_with_the_rest

State = dict[str, NDArray[Any]]

_WINDOW_ENDS = (0.1, 0.25, 0.5, 0.85, 1.0)  # as shares of warm-up
WINDOWS = len(_WINDOW_ENDS)


class Step:
    """One block of the sweep.

    state holds every array that must survive from one sweep to the next. Checkpoints save these
    arrays and restore them in place, so their shapes never change. What `export` gives of them is
    portable, and keeps its meaning in every release. The rest is tuning, stored under the step's name and
    version: raise the version when an array's meaning changes, and stored runs warm up again.
    """

    name, version = "gibbs", 1
    has_history = False  # whether warm-up gathers something outside `state` between the ends of windows
    statistics: Record | None = None  # of its last move, if it reports any

    def __init__(self, update: Update, state: State | None = None) -> None:
        self._update = update
        self.state = state or {}

    def update(self) -> Update:
        return self._update

    def end_window(self, window: int) -> None:
        """Retune, in Python, after each of warm-up's WINDOWS windows."""

    def export(self) -> State:
        """The latent states, by name and on their own scale. These are the arrays themselves."""
        return self.state

    def adopt(self, draw: Mapping[str, Any], rng: Generator) -> None:
        """After a fresh start, take over what another sampler left: parameters and states, by name."""
        for name, array in self.export().items():
            if name in draw and np.size(draw[name]) == array.size:
                array[...] = np.reshape(draw[name], array.shape)

    def log_density(self) -> float:
        """What the step's own coordinates make of its state, by which a checkpoint tells that they changed.

        It may spoil the state and the values, which the caller puts back.
        """
        return 0.0


@kernel
def _warm_up(steps: Integers, rng: Generator, first: int, stop: int) -> None:
    for iteration in range(first, stop):
        for handle in steps:
            update(handle, rng, iteration)


@kernel
def _sample(
    steps: Integers, recorder: int, rng: Generator, thin: int, draws: Matrix, fields: Matrix, due: Integers
) -> None:
    width = draws.shape[1]
    row: Vector = np.empty(width + fields.shape[1])
    kept = 0
    for draw in range(draws.shape[0]):
        for _ in range(thin):
            for handle in steps:
                update(handle, rng, -1)
        if kept < due.size and due[kept] == draw:
            record(recorder, rng, row)
            for i in range(width):
                draws[draw, i] = row[i]
            for i in range(fields.shape[1]):
                fields[kept, i] = row[width + i]
            kept += 1
        else:
            record(recorder, rng, draws[draw])


class Chain:
    """Steps, a recorder and a random stream. Its draws do not depend on how they are cut into blocks.

    The recorder fills `width` numbers for each draw, and `field_width` more for every
    `field_stride`-th draw.
    """

    def __init__(
        self,
        steps: list[Step],
        recorder: Recorder,
        rng: Generator,
        warmup: int,
        width: int,
        field_width: int = 0,
        field_stride: int = 1,
        thin: int = 1,
    ) -> None:
        self.steps, self.rng, self.warmup = steps, rng, warmup
        self.warmed, self.drawn = 0, 0
        self.width, self.field_width = width, field_width
        self._recorder, self.field_stride, self.thin = recorder, field_stride, thin
        self._window_ends = [round(share * warmup) for share in _WINDOW_ENDS]
        integers, matrix = np.zeros(0, np.int64), np.zeros((0, 0))
        compile_with_the_rest(_warm_up, integers, rng, 0, 0)
        compile_with_the_rest(_sample, integers, 0, rng, 0, matrix, matrix, integers)

    @property
    def resumable(self) -> bool:
        """Whether state, the stream and the counters now hold all that the chain needs to go on."""
        between_windows = self.warmed == 0 or self.warmed in self._window_ends
        return between_windows or not any(step.has_history for step in self.steps)

    def _handles(self) -> Integers:
        return np.array([step.update().handle for step in self.steps], np.int64)

    def warm_up(self, most: int) -> int:
        """Run up to `most` iterations, stopping at the end of a window. Return how many were run."""
        first = self.warmed
        self.warmed = min(first + most, *(end for end in self._window_ends if end > first))
        _warm_up(self._handles(), self.rng, first, self.warmed)
        for window, end in enumerate(self._window_ends):
            if first < end <= self.warmed or first == end == 0:
                for step in self.steps:
                    step.end_window(window)
        return self.warmed - first

    def sample(self, count: int) -> tuple[Matrix, Matrix]:
        """The next draws, (count, width), and the fields that fall among them."""
        due = np.arange(-self.drawn % self.field_stride, count if self.field_width else 0, self.field_stride)
        draws, fields = np.empty((count, self.width)), np.empty((due.size, self.field_width))
        _sample(self._handles(), int(self._recorder.handle), self.rng, self.thin, draws, fields, due)
        self.drawn += count
        return draws, fields
