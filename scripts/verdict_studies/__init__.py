"""Simulated studies on which scripts/measure_verdict.py measures the verdict. All use the default priors."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np


class Study(NamedTuple):
    config: dict[str, Any]
    truth: dict[str, Any]  # by variable; the parameters too, if the model is right
    total: str | None  # the variable that counts the animals


class Scenario(NamedTuple):
    """Sound and hard designs have the right model: with ample data, and with little to go on."""

    kind: Literal["sound", "hard", "wrong"]
    weight: int  # its studies in each round
    make: Callable[[np.random.Generator], Study]
