"""Predictive checks of a closed population, given the animals caught.

They are the sufficient statistics of Otis et al. (1978): the frequencies of capture, which show differences
between animals; the first captures, which show a response to capture; and the captures on each occasion.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import expit

from mcmc_engine.kernels.compiler.jit import Array, Generator, Vector
from mcmc_engine.parts.results import Replicate
from mcmc_engine.surveys.histories import Histories

_CURES = {
    "frequencies of capture": "Animals may differ in how easily they are caught. Add (1 | animal) to "
    "detection, or set options.mixture_classes.",
    "first captures": "Animals may respond to capture, or the population may not be closed. Add recaptured "
    "to detection, or use jolly_seber.",
    "captures by occasion": "Detection varies between occasions. Add occasion or (1 | occasion) to it.",
}
_CELLS_AT_ONCE = 2_000_000


class ClosedChecks:
    def __init__(self, histories: Histories, occasions: Sequence[str], animals: Vector) -> None:
        """animals is by stratum."""
        seen, frequency, size = histories.seen, histories.frequency, len(occasions)
        self._animals, made = animals.astype(np.int64), histories.searched.any(axis=0)
        self._observed = np.array(
            [
                np.bincount(seen.sum(axis=1) - 1, frequency, size),
                np.bincount(seen.argmax(axis=1), frequency, size),
                frequency @ seen,
            ]
        )
        labels = [
            [f"caught {times} time{'s' if times > 1 else ''}" for times in range(1, size + 1)],
            [f"first caught on occasion {name}" for name in occasions],
            [f"caught on occasion {name}" for name in occasions],
        ]
        cells = [np.arange(size) < made.sum(), made, made]
        self._checks = [
            (k, name, cells[k], list(np.array(labels[k])[cells[k]])) for k, name in enumerate(_CURES)
        ]
        if histories.lost.any():
            # The model does not say how often an animal is lost, and only first captures do not depend on it.
            self._checks = self._checks[1:2]

    def replicate(self, logits: Array, shifts: Vector, masses: Vector, rng: Generator) -> list[Replicate]:
        """logits is (strata, occasions, 2): before and after a first capture."""
        expected, fresh = np.zeros((2, *self._observed.shape))
        step = max(1, _CELLS_AT_ONCE // (logits.shape[1] * masses.size))
        for at in range(0, len(logits), step):
            animals = self._animals[at : at + step]
            unmarked, marked = expit(np.moveaxis(logits[at : at + step], 2, 0)[:, :, None] + shifts[:, None])
            missed = np.cumprod(
                np.pad(1 - unmarked[:, :, :-1], ((0, 0), (0, 0), (1, 0)), constant_values=1), 2
            )
            first = (masses[:, None] * missed * unmarked).reshape(animals.size, -1)
            first /= first.sum(axis=1, keepdims=True)
            expected += _statistics((animals[:, None] * first).reshape(marked.shape), marked, np.multiply)
            fresh += _statistics(rng.multinomial(animals, first).reshape(marked.shape), marked, rng.binomial)
        return [
            Replicate(
                name,
                self._observed[k, cells],
                expected[k, cells],
                fresh[k, cells],
                labels=labels,
                cure=_CURES[name],
            )
            for k, name, cells, labels in self._checks
        ]


def _statistics(first: np.ndarray, recapture: Array, thin: Callable[..., Any]) -> Array:
    """The three of them, from first captures and chances that are (strata, classes, occasions).

    thin(animals, p) gives those caught, in expectation or at random.
    """
    by_captures, captures = np.zeros_like(first), first.sum(axis=(0, 1))
    for t in range(first.shape[2]):
        caught = thin(by_captures[:, :, :t], recapture[:, :, t, None])
        by_captures[:, :, :t] -= caught
        by_captures[:, :, 1 : t + 1] += caught
        by_captures[:, :, 0] += first[:, :, t]
        captures[t] += caught.sum()
    return np.array([by_captures.sum(axis=(0, 1)), first.sum(axis=(0, 1)), captures])
