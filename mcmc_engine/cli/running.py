"""The commands run, resume and summary."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

import mcmc_engine
from mcmc_engine.cli import answer, options
from mcmc_engine.cli.results import format_estimate
from mcmc_engine.errors import shell_word

if TYPE_CHECKING:
    from mcmc_engine.trace import Trace


@click.command()
@click.argument("config")
@click.option("-o", "--output", metavar="FILE", help="The run file.  [default: the config's output]")
@options.settings
@options.overwrite
@options.threads
@options.quiet
def run(config: str, output: str | None, **keywords: Any) -> None:
    """Fit the model that a YAML file describes."""
    with _recording_run_file(config, output, keywords["settings"]):
        trace = mcmc_engine.run(config, output, **keywords)
    _show(trace)


@contextmanager
def _recording_run_file(config: str, output: str | None, settings: dict[str, Any]) -> Iterator[None]:
    """So that a program learns where the run is, even if it is interrupted."""
    from mcmc_engine.models.loading import load_config

    if not answer.is_wanted():
        yield
        return
    path = load_config(config, settings).output if output is None else output
    before = _time_written(path)
    try:
        yield
    finally:
        if _time_written(path) != before:
            answer.record_file(path)


def _time_written(path: str | os.PathLike[str]) -> float | None:
    return os.path.getmtime(path) if os.path.isfile(path) else None


@click.command()
@click.argument("file")
@click.option("--draws", type=click.IntRange(min=1), help="Lengthen the run to this many draws a chain.")
@options.threads
@options.quiet
def resume(file: str, draws: int | None, **keywords: Any) -> None:
    """Finish a stopped run, or lengthen one."""
    if os.path.isfile(file):
        answer.record_file(file)
    _show(mcmc_engine.resume(file, draws, **keywords))


@click.command()
@click.argument("file")
@click.argument("variables", nargs=-1)
def summary(file: str, variables: tuple[str, ...]) -> None:
    """Show a run's estimates, and whether to trust them."""
    _show(mcmc_engine.open_trace(file), variables)


def _show(trace: "Trace", variables: tuple[str, ...] = ()) -> None:
    from mcmc_engine.trace import posterior_of

    table = trace.summary(variables or None)
    formats = {"mcse": "{:.2g}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}
    formatters = {
        column: formats[column].format if column in formats else format_estimate for column in table
    }
    click.echo(table.to_string(formatters=formatters, na_rep="-"))
    others = [name for name in trace.variables if not posterior_of(trace).variable(name).headline]
    if others and not variables:
        command = f"mcmc-engine summary {shell_word(trace.path)} {shell_word(others[0])}"
        click.echo(f"\nAlso stored: {', '.join(others)}. To see one: {command}")
    verdict = trace.verdict()
    click.echo(f"\n{verdict}")
    answer.record_table("summary", table.rename_axis("variable").reset_index())
    answer.record_verdict(verdict)
    answer.record(run=_description(trace))


def _description(trace: "Trace") -> dict[str, Any]:
    from mcmc_engine.trace import posterior_of

    posterior = posterior_of(trace)
    variables = [
        {
            "name": variable.name,
            "description": variable.description,
            "axes": dict(zip(variable.dimensions, variable.shape)),
            "in_summary": variable.headline,
        }
        for variable in map(posterior.variable, trace.variables)
    ]
    return {
        "file": trace.path.absolute(),
        "id": posterior.file.run_id,
        "chains": posterior.chains,
        "draws": posterior.file.draws,
        "variables": variables,
        "config": trace.config,
    }
