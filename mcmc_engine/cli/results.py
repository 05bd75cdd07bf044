"""What the commands share that open a run, and then print or write a table."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

import mcmc_engine
from mcmc_engine.cli import answer
from mcmc_engine.errors import Finding, InputError, shell_word

if TYPE_CHECKING:
    import pandas as pd

    from mcmc_engine.trace import Trace


def opened(file: str) -> "Trace":
    """A run, with a word on stderr if it cannot be trusted yet."""
    from mcmc_engine.trace import posterior_of

    trace = mcmc_engine.open_trace(file)
    posterior_of(trace).require_draws()
    verdict = trace.verdict()
    answer.record_verdict(verdict)
    if (verdict.problems or verdict.warnings) and not answer.is_wanted():
        state = "has warnings" if verdict.converged else "cannot be trusted yet"
        click.echo(f"Warning: this run {state}. See: mcmc-engine summary {shell_word(file)}", err=True)
    model = posterior_of(trace).model
    for note in [*model.notes(), *model.study.notes]:
        answer.tell("note", note)
    return trace


@contextmanager
def telling_warnings() -> Iterator[None]:
    """What Python's users get as warnings, a command gives as findings."""
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        yield
    for each in caught:
        if isinstance(each.message, UserWarning):
            answer.tell("warning", each.message.args[0])


def require_outputs(
    outputs: Iterable[str | None], overwrite: bool, sources: Iterable[str | os.PathLike[str]]
) -> None:
    """Before long work begins: each file that was asked for may be written, and no two are the same."""
    from mcmc_engine.analysis.outputs import require_free

    taken, sources = set(), list(sources)
    for path in map(Path, filter(None, outputs)):
        require_free(path, overwrite, sources)
        is_device = path.exists() and not path.is_file()
        if path.resolve() in taken and not is_device:
            raise InputError(f"{path}: two results would be written to this file. Give each its own name.")
        taken.add(path.resolve())


def deliver(name: str, table: "pd.DataFrame", output: str | None, overwrite: bool, *sources: str) -> None:
    """Print a table, or write it to a CSV file. name is its key under --json."""
    from mcmc_engine.analysis.outputs import write_csv

    answer.record_table(name, table)
    if output is None:
        click.echo(table.to_string(index=False, float_format=format_estimate, na_rep=""))
    else:
        write_csv(table, Path(output), overwrite, sources)
        answer.wrote(output)


def deliver_titled(
    name: str, table: "pd.DataFrame", output: str | None, overwrite: bool, *sources: str
) -> None:
    """The same, for a table that has a title among its attrs."""
    if output is None:
        click.echo(table.attrs["title"])
    answer.record(title=table.attrs["title"])
    deliver(name, table, output, overwrite, *sources)


def deliver_with_note(
    name: str, table: "pd.DataFrame", output: str | None, overwrite: bool, file: str
) -> None:
    """The same, for a table that may have a note too."""
    deliver_titled(name, table, output, overwrite, file)
    if table.attrs["note"]:
        answer.tell("note", Finding(f"{name}_note", table.attrs["note"]))


def format_estimate(value: float) -> str:
    if 1000 <= abs(value) < 1e12:
        return f"{value:.0f}"
    return f"{value:.4g}" if abs(value) >= 1 else f"{value:.3g}"
