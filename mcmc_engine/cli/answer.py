"""What a command tells another program under --json: one object on stdout, whatever the outcome.

Every command has the flag, and what it prints becomes the object's "text". It adds the rest with the
functions here, which record nothing when the flag is absent. docs/json.md describes the object.
"""

import io
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Literal

import click

import mcmc_engine

if TYPE_CHECKING:
    import pandas as pd

    from mcmc_engine.analysis.verdict import Verdict

Level = Literal["error", "problem", "warning", "note"]

FORMAT = 1  # raised only if a key changes its meaning; the R package checks it
_STATUSES = {0: "done", 2: "bad_input", 130: "interrupted"}
_answer: ContextVar[dict[str, Any] | None] = ContextVar("answer", default=None)


@contextmanager
def as_json() -> Iterator[None]:
    """Gather all that the command within prints and records, and then print it as one object."""
    answer: dict[str, Any] = {"format": FORMAT, "version": mcmc_engine.__version__, "status": "failed"}
    answer |= {"findings": [], "tables": {}, "files": []}
    token = _answer.set(answer)
    try:
        with redirect_stdout(io.StringIO()) as printed:
            yield
    finally:
        _answer.reset(token)
    # ASCII alone, so that no code page can spoil it.
    click.echo(json.dumps(_plain(answer | {"text": printed.getvalue()}), allow_nan=False))


def is_wanted() -> bool:
    return _answer.get() is not None


def record(**results: Any) -> None:
    """Add keys to the object. A value may hold numbers, text, paths, lists, dicts and DataFrames."""
    if (answer := _answer.get()) is not None:
        answer.update(results)


def record_exit(status: int) -> None:
    record(status=_STATUSES.get(status, "failed"))


def record_table(name: str, table: "pd.DataFrame") -> None:
    """An index is left out, so make it a column first."""
    if (answer := _answer.get()) is not None:
        answer["tables"][name] = table


def record_findings(level: Level, findings: Iterable[str], code: str | None = None) -> None:
    """code serves for a sentence that is not a Finding, and so has none of its own."""
    if (answer := _answer.get()) is not None:
        for finding in findings:
            entry = {"level": level, "code": getattr(finding, "code", code or level), "text": str(finding)}
            if entry not in answer["findings"]:
                answer["findings"].append(entry)


def record_verdict(verdict: "Verdict") -> None:
    scope = {"checked": [c.code for c in verdict.checked], "unchecked": [c.code for c in verdict.unchecked]}
    record(verdict={"converged": verdict.converged, "headline": verdict.headline, **scope})
    record_findings("problem", verdict.problems)
    record_findings("warning", verdict.warnings)
    record_findings("note", verdict.notes)


def record_file(path: str | os.PathLike[str]) -> None:
    if (answer := _answer.get()) is not None:
        answer["files"].append(os.path.abspath(path))


def tell(level: Level, finding: str) -> None:
    """A finding beside the result: on stderr for a person, or in the object for a program."""
    record_findings(level, [finding])
    if not is_wanted():
        click.echo(f"{level.capitalize()}: {finding}", err=True)


def wrote(path: str | os.PathLike[str]) -> None:
    record_file(path)
    if not is_wanted():
        click.echo(f"Wrote {path}", err=True)


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null, "Infinity" and "-Infinity"."""
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        if math.isinf(value):
            return "Infinity" if value > 0 else "-Infinity"
        return None if math.isnan(value) else value
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "columns"):
        return _plain(value.to_dict("records"))
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return str(value)
