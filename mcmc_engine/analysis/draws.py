"""A run's draws, in the shapes that the analyses need, and their summary."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.errors import InputError
from mcmc_engine.progress import counted

Array = NDArray[Any]


def pooled(trace: Posterior, name: str, most: int | None = None) -> Array:
    """A variable's draws from all chains, (draw, ...), evenly thinned to about `most`."""
    trace.require_draws()
    stored = trace.file.draws_of(trace.variable(name))
    step = _step(trace, stored, most) if most else 1
    draws = trace.file.read(name, slice(None, None, step))
    return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])


def _step(trace: Posterior, stored: int, most: int) -> int:
    return max(1, stored * trace.chains // most)


class JointDraws:
    """About `most` evenly spaced draws, chain after chain, as (values vector, every variable by name)."""

    def __init__(self, trace: Posterior, most: int) -> None:
        trace.require_draws()
        if most < 1:
            raise InputError(f"draws: {most} will not do. Ask for 1 or more.")
        run = trace.file
        has_fields = any(variable.group == "fields" for variable in run.variables.values())
        stride = run.field_stride if has_fields else 1
        self._trace, self._stride = trace, stride
        self._step = _step(trace, -(-run.draws // stride), most) * stride
        self.chains, self.per_chain = trace.chains, -(-run.draws // self._step)
        self.numbers = np.arange(self.per_chain) * self._step  # of the draws taken, within a chain
        self._read: dict[str, Array] = {}

    def __len__(self) -> int:
        return self.chains * self.per_chain

    def __getitem__(self, index: int) -> tuple[Array, Mapping[str, Any]]:
        if not 0 <= index < len(self):
            raise IndexError(index)
        draw = _Draw(self, *divmod(index, self.per_chain))
        return self._trace.model.parameters.values_from(draw), draw

    def __iter__(self) -> Iterator[tuple[Array, Mapping[str, Any]]]:
        return (self[index] for index in counted("Going through the draws", range(len(self))))

    def _of(self, name: str) -> Array:
        if name not in self._read:
            run = self._trace.file
            step = self._step // self._stride if run.variables[name].group == "fields" else self._step
            self._read[name] = run.read(name, slice(None, None, step))
        return self._read[name]


class _Draw(Mapping[str, Any]):
    """Reads a variable only when a model asks for it, since most need none of the large ones."""

    def __init__(self, source: JointDraws, chain: int, index: int) -> None:
        self._source, self._place = source, (chain, index)

    def __getitem__(self, name: str) -> Any:
        return self._source._of(name)[self._place]

    def __iter__(self) -> Iterator[str]:
        return iter(self._source._trace.variables)

    def __len__(self) -> int:
        return len(self._source._trace.variables)


def quantile_shares(level: float) -> list[float]:
    """Of a central interval's ends, with the median between them."""
    if not 0 < level < 1:
        raise InputError(f"level: {level} is not between 0 and 1. For a 90% interval, give 0.9.")
    return [(1 - level) / 2, 0.5, (1 + level) / 2]


def quantile_column(share: float) -> str:
    return f"q{100 * share:.6g}"


def interval_columns(columns: Iterable[str]) -> tuple[str, str]:
    """The names of an interval's ends in a table of estimates, at whatever level: they flank the median."""
    names = list(columns)
    median = names.index("q50")
    return names[median - 1], names[median + 1]


def describe_draws(draws: Array, level: float = 0.95) -> pd.DataFrame:
    """Mean, sd, median and central interval of each column of (draw, quantity), named as in a summary."""
    shares = quantile_shares(level)
    with np.errstate(all="ignore"):
        columns = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=int(len(draws) > 1))}
        # Interpolating towards an infinite draw, such as a ratio to no animals, would give NaN.
        quantiles = np.quantile(
            draws, shares, axis=0, method="linear" if np.isfinite(draws).all() else "nearest"
        )
    return pd.DataFrame(columns | {quantile_column(share): row for share, row in zip(shares, quantiles)})
