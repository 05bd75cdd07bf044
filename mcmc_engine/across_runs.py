"""`compare` and `simulate`, which take runs as Traces or by their paths."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mcmc_engine.analysis.comparison import Comparison, compare_runs
from mcmc_engine.analysis.cross_validation import cross_validate
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.simulation import SimulatedData, Simulator
from mcmc_engine.errors import InputError, listed
from mcmc_engine.inputs.config import ConfigLike
from mcmc_engine.models.loading import build_model, load_study
from mcmc_engine.trace import Trace, TraceLike, posterior_of

_HDF5_SIGNATURE = b"\x89HDF"


def compare(
    *runs: TraceLike | Sequence[TraceLike] | Mapping[str, TraceLike],
    draws: int = 4000,
    folds: int | None = None,
    blocks: str | None = None,
) -> Comparison:
    """Rank runs on the same data by how well they predict it, and return a `Comparison`.

    Give traces or paths one by one, in a list, or by name in a dict. The scores are PSIS-LOO and WAIC, from
    up to `draws` draws. With `folds` or `blocks`, each model is instead fitted again without some sites,
    cells, animals or periods in turn. `folds` is the number of fits, and `blocks` is "space", "time" or a
    column whose labels group them.
    """
    if folds is not None or blocks is not None:
        return cross_validate(_named(runs), folds, blocks, draws)
    return compare_runs(_named(runs), draws)


def _named(runs: tuple) -> dict[str, Posterior]:
    given = runs[0] if len(runs) == 1 and not isinstance(runs[0], Trace | str | os.PathLike) else runs
    if not given:
        raise InputError("compare: there are no runs. Give one run file, or more.")
    if isinstance(given, Mapping):
        return {str(name): posterior_of(run) for name, run in given.items()}
    traces = [posterior_of(run) for run in given]
    for naming in (lambda path: Path(path).stem, str):
        named = {naming(trace.path): trace for trace in traces}
        if len(named) == len(traces):
            return named
    raise InputError(f"{listed(trace.path for trace in traces)}: a run is given twice. Give each once.")


def simulate(
    config: ConfigLike | Trace,
    values: Mapping[str, Any] | None = None,
    *,
    posterior: TraceLike | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int | None = None,
) -> SimulatedData:
    """Simulate one data set on the survey design of a config, and return it as `SimulatedData`.

    A parameter takes its entry of `values`, else a draw from the run `posterior`, else a draw from its
    prior. A run may stand in place of the config, and is then the posterior too.
    """
    return next(simulator_for(config, values, posterior, settings).data_sets(seed))


def simulator_for(
    config: ConfigLike | Trace,
    values: Mapping[str, Any] | None,
    posterior: TraceLike | None,
    settings: Mapping[str, Any] | None,
) -> Simulator:
    fitted = None if posterior is None else posterior_of(posterior)
    if not isinstance(config, Trace) and not _is_run_file(config):
        return Simulator(build_model(load_study(config, settings)), values, fitted)
    assert not isinstance(config, Mapping)
    run = posterior_of(config)
    if settings:
        raise InputError(f"{run.path}: --set changes a config. Give one, and this run as --posterior.")
    return Simulator(run.model, values, fitted or run)


def _is_run_file(config: ConfigLike) -> bool:
    if isinstance(config, Mapping) or not os.path.isfile(config) or not os.access(config, os.R_OK):
        return False
    with open(config, "rb") as file:
        return file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
