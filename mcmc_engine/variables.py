"""The description of something that a run stores."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from numpy.typing import NDArray

Group = Literal["posterior", "sample_stats", "fields"]

MOST_STORED_WHOLE = 2000  # numbers in a draw; beyond this, large variables are kept for only some draws
_MOST_THINNING = 20


def field_stride_for(numbers: int) -> int:
    """Which draws keep the large variables, that have this many numbers: every first, second and so on."""
    return min(max(math.ceil(numbers / MOST_STORED_WHOLE), 1), _MOST_THINNING)


@dataclass
class Variable:
    """dimensions maps each axis after (chain, draw) to its labels. One name has one set of labels.

    "fields" holds large variables, which are kept for every field_stride-th draw. Headline variables
    are those that the default summary shows and that the verdict on convergence rests on.
    """

    name: str
    dimensions: dict[str, Sequence[str]] = field(default_factory=dict)
    dtype: Literal["float64", "float32", "int64", "int32", "int8"] = "float64"
    description: str = ""
    headline: bool = True
    group: Group = "posterior"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.dimensions.values()))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def entries(self) -> list[str]:
        """The name of each number, such as "abundance[A, 2019]"."""
        labels = itertools.product(*self.dimensions.values())
        return [f"{self.name}[{', '.join(entry)}]" if entry else self.name for entry in labels]

    def rows(self, draws: int, field_stride: int) -> int:
        """How many of a chain's first draws store this variable."""
        return -(-draws // field_stride) if self.group == "fields" else draws


def in_drawn_order(variables: Iterable[Variable]) -> list[Variable]:
    """Fields come last in a draw, so that it can end before them."""
    return sorted(variables, key=lambda variable: variable.group == "fields")


def split_draws(numbers: NDArray[Any], variables: Sequence[Variable]) -> dict[str, NDArray[Any]]:
    """Views by name, of an array whose last axis holds these variables side by side."""
    split, at = {}, 0
    for variable in variables:
        split[variable.name] = numbers[..., at : at + variable.size].reshape(
            numbers.shape[:-1] + variable.shape
        )
        at += variable.size
    return split


class Draws(Protocol):
    """A run's draws, as a model's own checks and pictures read them. A Trace is one."""

    @property
    def config(self) -> dict[str, Any]: ...

    def __contains__(self, name: object) -> bool: ...

    def __getitem__(self, name: str) -> Any: ...

    def summary(self, variables: str | Sequence[str] | None = None) -> Any: ...


@dataclass
class Observed:
    """Data as the likelihood sees them, for /observed_data."""

    name: str
    dimension: str
    values: NDArray[Any]  # one-dimensional
