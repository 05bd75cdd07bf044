"""`run_batch`: from configs to a folder of run files and one table."""

import os
import signal
import threading
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from mcmc_engine.analysis.outputs import PathLike, write_csv
from mcmc_engine.analysis.simulation import Simulator
from mcmc_engine.batch.cluster import StillStopping, on_cluster
from mcmc_engine.batch.fits import Outcome
from mcmc_engine.batch.local import on_cores
from mcmc_engine.batch.planning import Fit, Plan, Survey, list_fits, load_surveys
from mcmc_engine.batch.tables import estimates_table, performance_table
from mcmc_engine.errors import InputError, listed
from mcmc_engine.inference.runner import available_cores
from mcmc_engine.inputs.config import ConfigLike
from mcmc_engine.models.loading import build_model
from mcmc_engine.progress import announcing_compilation, say
from mcmc_engine.trace import posterior_of

_MOST_REPLICATES = 1_000_000
_PROGRESS_LINES = 20
_MARKER = ".mcmc-engine-batch"


def run_batch(
    configs: ConfigLike | Sequence[ConfigLike],
    output: PathLike | None = None,
    *,
    by: str | None = None,
    replicates: int | None = None,
    values: Mapping[str, Any] | None = None,
    posterior: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """Make many fits, each with a run file in the folder `output`, and return one table of them all.

    Each config is fitted once, or once for each label of the column `by`. The table gives each fit's
    estimates and status.

    With `replicates`, that many data sets are simulated and fitted, and the table gives bias, coverage and
    power. As in `simulate`, the true parameters come from `values`, else from a draw of the run file
    `posterior`, else from the priors. `scheduler` is the address of a Dask cluster.
    """
    if replicates is None and (values or posterior):
        raise InputError("True values are for simulated data. Ask for replicates, or leave them out.")
    if replicates is not None and not 1 <= replicates <= _MOST_REPLICATES:
        raise InputError(f"replicates: {replicates} will not do. Ask for 1 to {_MOST_REPLICATES:,}.")
    if threads is not None and (threads < 1 or scheduler):
        raise InputError("threads: ask for 1 or more, or leave it out. A scheduler's workers set their own.")
    configs = [configs] if isinstance(configs, str | os.PathLike | Mapping) else list(configs)
    if not configs:
        raise InputError("There is nothing to fit. Give at least one config.")
    surveys = load_surveys(configs, by, settings)
    if replicates and len(surveys) == 1 and by is None:
        _check_truth(next(iter(surveys.values())), values, posterior)
    folder = _make_folder(_default_folder(surveys) if output is None else Path(output))
    plan = Plan(surveys, folder, values, Path(posterior).absolute() if posterior else None, overwrite)
    outcomes = _perform_all(plan, list_fits(plan, replicates), scheduler, threads, quiet)
    table = estimates_table(outcomes, by, bool(replicates))
    if replicates:
        write_csv(table.drop(columns="signed"), folder / "replicates.csv", overwrite=True)
        table = performance_table(table, by)
    write_csv(table, folder / "summary.csv", overwrite=True)
    _report(outcomes, folder, quiet)
    table.attrs["statuses"] = dict(Counter(outcome.status for outcome in outcomes.values()))
    return table


def _check_truth(survey: Any, values: Mapping[str, Any] | None, posterior: PathLike | None) -> None:
    """With one design, a fault here would be that of every replicate."""
    Simulator(build_model(survey.study(None)), values, None if posterior is None else posterior_of(posterior))


def _default_folder(surveys: Mapping[str, Survey | InputError]) -> Path:
    first, *others = surveys.values()
    if others or isinstance(first, InputError):
        return Path("batch")
    return first.config.output.with_name(f"{first.config.output.stem}-batch")


def _make_folder(folder: Path) -> Path:
    """The marker shows that the tables there are a batch's own, and so may be written again."""
    for table in (folder / "summary.csv", folder / "replicates.csv"):
        if table.exists() and not (folder / _MARKER).exists():
            raise InputError(
                f"{table}: this is not from a batch, which would replace it. Choose another folder."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _MARKER).touch()
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write to this folder ({error.strerror}). Choose another."
        ) from None
    return folder


def _perform_all(
    plan: Plan, fits: list[Fit], scheduler: str | None, threads: int | None, quiet: bool
) -> dict[Fit, Outcome]:
    say(f"{len(fits):,} fit{'s' if len(fits) > 1 else ''}, into {plan.folder}", quiet)
    if scheduler:
        arriving = on_cluster(plan, fits, scheduler, quiet)
    else:
        arriving = on_cores(plan, fits, threads or available_cores())
    outcomes, step = {}, -(-len(fits) // _PROGRESS_LINES)
    try:
        with _interrupt_on_termination(), announcing_compilation(quiet), closing(arriving):
            for fit, outcome in arriving:
                outcomes[fit] = outcome
                if len(outcomes) % step == 0 and len(outcomes) < len(fits):
                    say(f"{len(outcomes):,} of {len(fits):,} done", quiet)
    except StillStopping:
        say("The workers have been told to stop, and may still be saving. The same command goes on.", quiet)
        raise
    except KeyboardInterrupt:
        say("Stopped, and saved. Give the same command again to go on.", quiet)
        raise
    return {fit: outcomes[fit] for fit in fits}


@contextmanager
def _interrupt_on_termination() -> Iterator[None]:
    """A job queue's SIGTERM must stop the workers too, as Ctrl-C does."""
    is_main = threading.current_thread() is threading.main_thread()
    is_ours = is_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if is_ours:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        if is_ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _report(outcomes: Mapping[Fit, Outcome], folder: Path, quiet: bool) -> None:
    """Failures are told even when quiet."""
    failures: dict[str, list[str]] = {}
    for fit, outcome in outcomes.items():
        if outcome.estimates is None:
            failures.setdefault(outcome.message, []).append(fit.title)
    for message, titles in list(failures.items())[:_PROGRESS_LINES]:
        say(f"Failed: {listed(titles, 4)}: {message}")
    doubtful = [fit.title for fit, outcome in outcomes.items() if outcome.status == "not converged"]
    warned = [
        fit.title for fit, outcome in outcomes.items() if outcome.status == "converged" and outcome.message
    ]
    for label, titles in (("Not converged", doubtful), ("Converged, with warnings", warned)):
        if titles:
            say(f"{label}: {listed(titles)}. The column `message` says why.", quiet)
    actions = Counter(outcome.action for outcome in outcomes.values())
    counts = ", ".join(f"{count:,} {action}" for action, count in actions.most_common())
    say(f"{counts}. The table is in {folder / 'summary.csv'}", quiet)
