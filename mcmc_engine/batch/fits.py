"""One fit of a batch, wherever it runs: begun, resumed or left as it is, and then summarised."""

import contextlib
import json
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from mcmc_engine import running
from mcmc_engine.analysis.simulation import Simulator
from mcmc_engine.batch.planning import Fit, Plan
from mcmc_engine.errors import InputError
from mcmc_engine.inference.calibration import with_tables
from mcmc_engine.inputs.table import Table
from mcmc_engine.models.base import Model
from mcmc_engine.models.loading import build_model
from mcmc_engine.models.registry import is_built_in, register_model
from mcmc_engine.storage.reader import RunFile
from mcmc_engine.storage.study import stored_model, stored_tables
from mcmc_engine.trace import Trace, posterior_of

Status = Literal["converged", "not converged", "bad input", "failed"]
Action = Literal["fitted", "resumed", "already done", "failed"]

_REHEARSAL = {"chains": 1, "warmup": 20, "draws": 10, "thin": 1, "target_ess": None}
_REHEARSAL_TRIES = 3


@dataclass
class Outcome:
    status: Status
    message: str
    action: Action = "failed"
    estimates: pd.DataFrame | None = None  # the run's summary; a replicate's also has truth and signed

    @classmethod
    def of_error(cls, error: Exception) -> "Outcome":
        if isinstance(error, InputError):
            return cls("bad input", " ".join(error.problems))
        return cls("failed", f"{type(error).__name__}: {error}")

    @classmethod
    def of_death(cls, detail: str) -> "Outcome":
        return cls("failed", f"Its worker died more than once ({detail}). It may need more memory.")


def perform(plan: Plan, fit: Fit, threads: int) -> Outcome:
    try:
        model, truth = _model_of(plan, fit)
        trace, action = _complete(model, plan.folder / fit.file, plan.overwrite, threads)
        estimates, verdict = trace.summary(), trace.verdict()
    except Exception as error:
        return Outcome.of_error(error)
    status: Status = "converged" if verdict.converged else "not converged"
    estimates = estimates if truth is None else estimates.join(truth)
    return Outcome(status, " ".join([*verdict.problems, *verdict.warnings]), action, estimates)


def rehearse(plan: Plan, fits: list[Fit]) -> None:
    """A few draws of each model, so that it is compiled before there are workers to wait for that."""
    waiting: dict[Any, list[Fit]] = {}
    for fit in fits:
        survey = plan.surveys[fit.config]
        if not isinstance(survey, InputError):
            waiting.setdefault(survey.config.model, []).append(fit)
    with tempfile.TemporaryDirectory() as scratch:
        for candidates in waiting.values():
            for fit in candidates[:_REHEARSAL_TRIES]:
                # Whatever goes wrong is met again, and reported, in the fit itself.
                with contextlib.suppress(Exception):
                    model = _model_of(plan, fit, **_REHEARSAL)[0]
                    _complete(model, Path(scratch) / "rehearsal.h5", True, 1)[0].verdict()
                    break


def _model_of(plan: Plan, fit: Fit, **sampling: Any) -> tuple[Model, pd.DataFrame | None]:
    """The model to fit and, for a replicate, the truth behind its data."""
    study = plan.study(fit, **sampling)
    if not is_built_in(study.config.model):
        register_model(study.config.model)  # a worker may be meeting it for the first time
    model = build_model(study)
    if fit.replicate is None:
        return model, None
    posterior = None if plan.posterior is None else posterior_of(plan.posterior)
    data = next(Simulator(model, plan.values, posterior).data_sets(fit.seed))
    either_sign = [
        entry
        for parameter in model.parameters.all.values()
        for entry, prior in zip(parameter.variable.entries(), parameter.priors)
        if prior.low < 0 < prior.high
    ]
    truth = data.truth.set_index("name")["value"].to_frame("truth")
    return build_model(with_tables(study, data.tables)), truth.assign(signed=truth.index.isin(either_sign))


def _complete(model: Model, path: Path, overwrite: bool, threads: int) -> tuple[Trace, Action]:
    if overwrite or not path.exists():
        return running.fit(model, path, overwrite=overwrite, threads=threads, quiet=True), "fitted"
    try:
        stored = RunFile(path)
    except InputError as error:
        raise InputError(f"{error} To fit it afresh, delete the file.") from None
    changed = _what_changed(stored, model)
    if changed:
        raise InputError(
            f"{path}: this run was made with other {changed}. Delete it, write to another folder, or fit "
            "everything afresh with --overwrite (in Python, overwrite=True)."
        )
    sampling, had = model.study.config.sampling, stored.draws
    wanted = max(sampling.draws, stored.config["sampling"]["draws"])
    # Only resume can tell whether a run with a target has reached it.
    if had < wanted or sampling.target_ess:
        running.resume(path, wanted, threads=threads, quiet=True)
        stored = RunFile(path)
    return Trace(stored, model), "resumed" if stored.draws > had else "already done"


def _what_changed(stored: RunFile, model: Model) -> str:
    """Where the tables lie does not matter, nor how long the run is."""
    old, new = stored.config, _as_stored(model)
    new["sampling"] |= {key: old["sampling"][key] for key in ("draws", "max_draws")}
    if _differing_section(old, new):
        # An earlier release stored none of the options that were added since. Its model has their defaults.
        old = _as_stored(stored_model(stored))
    if section := _differing_section(old, new):
        return f"settings under {section}"
    return "" if _cells(stored_tables(stored)) == _cells(model.study.tables) else "data"


def _as_stored(model: Model) -> dict[str, Any]:
    return json.loads(json.dumps(model.resolved_config()))


def _differing_section(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    return next((key for key in new if key != "data" and old.get(key) != new[key]), None)


def _cells(tables: dict[str, Table]) -> dict[str, Any]:
    return {
        name: {key: labels.cells().tolist() for key, labels in table.columns.items()}
        for name, table in tables.items()
    }
