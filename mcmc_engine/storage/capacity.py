"""Refusing at once a run that this machine could not hold, before anything is compiled."""

import os
import shutil
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from mcmc_engine.errors import InputError
from mcmc_engine.models.base import Model
from mcmc_engine.variables import Variable

# Low estimates, so that no run is refused that would have fitted.
_COPIES_IN_A_CHAIN = 4  # of its values and of one draw: gradients, scratch and the block being written
_COPIES_IN_A_SUMMARY = 8  # of one quantity's draws: ranks, sorted values and a padded FFT
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_bytes() -> float:
    """The machine's memory, or its container's if that is less."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            pass
    return min(limits)


def require_capacity(model: Model, path: Path, draws: int | None = None) -> None:
    """draws is for a run that is to be lengthened."""
    sampling = model.study.config.sampling
    draws = draws or sampling.draws
    variables = [*(parameter.variable for parameter in model.parameters.all.values()), *model.variables]
    state = model.parameters.size + sum(variable.size for variable in variables)
    needs = {
        "sampling.chains": (8 * sampling.chains * state * _COPIES_IN_A_CHAIN, "Ask for fewer chains."),
        "sampling.draws": (
            8 * sampling.chains * draws * _COPIES_IN_A_SUMMARY,
            "Ask for fewer draws, and thin.",
        ),
    }
    for key, (needed, cure) in needs.items():
        if needed > memory_bytes():
            raise model.study.error(
                key,
                f"{sampling.chains} chains of {draws:,} draws need at least {needed / 1e9:,.1f} GB of "
                f"memory, and this machine has {memory_bytes() / 1e9:,.1f} GB. {cure}",
            )
    if os.path.isdir(path.parent):
        require_room(path, model, variables, draws)


def require_room(path: Path, model: Model, variables: Iterable[Variable], draws: int) -> None:
    sizes = (v.rows(draws, model.field_stride) * v.size * np.dtype(v.dtype).itemsize for v in variables)
    needed = model.study.config.sampling.chains * sum(sizes)
    free = shutil.disk_usage(os.path.dirname(os.path.realpath(path))).free
    if needed > free:
        raise InputError(
            f"{path}: {draws:,} draws a chain need {needed / 1e6:,.0f} MB, and the disk has "
            f"{free / 1e6:,.0f} MB free. Free some space, write elsewhere, or ask for fewer draws."
        )
