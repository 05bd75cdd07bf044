"""Checkpoints in two tiers: what lasts for ever, and the samplers' tuning, which is disposable.

Where the tuning still means what it did, a chain goes on bit for bit. Otherwise it takes over the parameters
and states, and warms up again. That place in a run is a seam.
"""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.errors import InputError
from mcmc_engine.inference.chains import Chains, ModelChain
from mcmc_engine.models.base import Model
from mcmc_engine.storage.checkpoint import (
    CHECKSUMS,
    Checkpoint,
    Manifest,
    manifest_of,
    pack_checkpoint,
    restore_stream,
)
from mcmc_engine.storage.reader import RunFile
from mcmc_engine.variables import Variable

_DENSITIES, _LIKELIHOOD = "tuning/log_densities", "log_likelihood"
_ROUNDING = 1e-9  # by which two machines may differ
_SAME_LIKELIHOOD = 0.01  # a change that no estimate would show


def take_checkpoint(chain: ModelChain) -> Checkpoint:
    checks = {_DENSITIES: chain.step_densities(), _LIKELIHOOD: np.array(chain.log_likelihood())}
    return pack_checkpoint(chain.warmed, chain.drawn, chain.rng, chain.state | checks)


def manifest_for(chain: ModelChain) -> Manifest:
    return manifest_of(chain.state | {_DENSITIES: np.zeros(len(chain.steps)), _LIKELIHOOD: np.zeros(())})


def chains_for(stored: RunFile, model: Model) -> Chains:
    """Chains that yield all that the file holds, although a later model may yield more, or thin otherwise."""
    fields = {variable.name for variable in model.variables if variable.group == "fields"}
    is_kept_whole = any(name in fields and v.group != "fields" for name, v in stored.variables.items())
    chains = Chains(model, 1 if is_kept_whole else stored.field_stride)
    chains.fold(_folded_modes(stored))
    if any(name.startswith("tuning/0.mixture/") for name, *_ in stored.manifest):
        for chain in chains.chains:
            chain.use_mixture()
    yielded = {variable.name: _labels(variable) for variable in chains.variables}
    for name, variable in stored.variables.items():
        if variable.group != "sample_stats" and yielded.get(name) != _labels(variable):
            raise _changed(stored, f"it no longer has {name} with these labels")
    for name in model.parameters.all:
        if name not in stored.variables:
            raise _changed(stored, f"it has the new parameter {name}")
    return chains


def _folded_modes(stored: RunFile) -> int:
    """How many modes the stored tuning is for."""
    shapes = (
        shape for name, _, shape in stored.manifest if re.fullmatch(r"tuning/\d+\.modes/.*/centres", name)
    )
    return next(shapes, [1])[0]


def _labels(variable: Variable) -> list[list[str]]:
    return [[str(label).replace("\0", "") for label in labels] for labels in variable.dimensions.values()]


def _changed(stored: RunFile, how: str) -> InputError:
    version = stored.versions["mcmc-engine"]
    return InputError(
        f"{stored.path}: the model has changed since this run began (version {version}): {how}. "
        "Start a new run."
    )


def as_stored(
    draws: dict[str, NDArray[Any]], first: int, count: int, stored: RunFile
) -> dict[str, NDArray[Any]]:
    """A block of `count` draws from number `first` on, with the variables and the thinning of the file."""
    kept, stride = {}, stored.field_stride
    for name, variable in stored.variables.items():
        if name not in draws:  # a statistic that this sampler does not report
            kept[name] = np.full(count, np.nan if variable.dtype == "float64" else 0)
        elif variable.group == "fields" and len(draws[name]) == count:
            kept[name] = draws[name][-first % stride :: stride]
        else:
            kept[name] = draws[name]
    return kept


def restore_exactly(chains: Sequence[ModelChain], stored: RunFile) -> bool:
    """False if the file's tuning does not fit these samplers. The chains are then spoilt."""
    if stored.format_version == 1:
        return False
    for index, chain in enumerate(chains):
        _require_same_likelihood(chain, stored.state(index), stored)
    if [entry for entry in stored.manifest if entry[0] != CHECKSUMS] != manifest_for(chains[0]):
        return False
    for index, (chain, checkpoint) in enumerate(zip(chains, stored.checkpoints)):
        saved = stored.state(index)
        for name, array in chain.state.items():
            array[...] = saved[name]
        chain.warmed, chain.drawn = checkpoint.warmed, checkpoint.drawn
        restore_stream(checkpoint, chain.rng)
        if not np.allclose(chain.step_densities(), saved[_DENSITIES], _ROUNDING, _ROUNDING, equal_nan=True):
            return False
    return True


def _require_same_likelihood(chain: ModelChain, saved: dict[str, Any], stored: RunFile) -> None:
    """Draws of two different posteriors must never share a file."""
    for name, parameter in chain.target.model.parameters.all.items():
        parameter.of(chain.target.values)[:] = saved[f"parameters/{name}"]
    was, now = float(saved[_LIKELIHOOD]), chain.log_likelihood()
    if (
        math.isfinite(was)
        and not math.isnan(now)
        and abs(now - was) > _SAME_LIKELIHOOD + _ROUNDING * abs(was)
    ):
        raise _changed(
            stored, f"the same parameters had a log-likelihood of {was:.2f}, and now have {now:.2f}"
        )


def adopt(chains: Chains, stored: RunFile) -> None:
    """Start new chains where the stored ones stand, with all of warm-up ahead of them."""
    for chain, checkpoint in zip(chains.chains, stored.checkpoints):
        chain.drawn = checkpoint.drawn
        restore_stream(checkpoint, chain.rng)
    chains.start()
    for index, chain in enumerate(chains.chains):
        if not chain.drawn:
            continue
        saved = stored.state(index)
        draw = stored.last_draw(index) | _under("parameters/", saved)
        chain.stand_at(draw)
        for place, step in enumerate(chain.target.kernels.steps):
            step.adopt(draw | _under(f"states/{place}/", saved), chain.rng)


def _under(prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
