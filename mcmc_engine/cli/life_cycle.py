"""The commands that work from a fitted life cycle: sensitivities, ltre and scenarios."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from mcmc_engine.cli import answer, options
from mcmc_engine.cli.analysis import _level, _opened, _table_output, deliver
from mcmc_engine.errors import Finding

if TYPE_CHECKING:
    import pandas as pd


def _deliver_titled(name: str, table: "pd.DataFrame", output: str | None, overwrite: bool, file: str) -> None:
    if output is None:
        click.echo(table.attrs["title"])
    deliver(name, table, output, overwrite, file)
    answer.tell("note", Finding(f"{name}_note", table.attrs["note"]))


@click.command()
@click.argument("file")
@_level
@_table_output
@options.overwrite
def sensitivities(file: str, level: float, output: str | None, overwrite: bool) -> None:
    """Give a life cycle's growth rate, stable structure, sensitivities and elasticities."""
    _deliver_titled("sensitivities", _opened(file).sensitivities(level=level), output, overwrite, file)


@click.command()
@click.argument("file")
@_level
@_table_output
@options.overwrite
def ltre(file: str, level: float, output: str | None, overwrite: bool) -> None:
    """Give each rate's share in how a population's growth varied between years."""
    _deliver_titled("ltre", _opened(file).ltre(level=level), output, overwrite, file)


@click.command()
@click.argument("file")
@click.argument("actions")
@_level
@click.option("--draws", type=click.IntRange(min=1), default=4000, show_default=True, help="Draws to use.")
@click.option("-o", "--output", metavar="CSV", help="Write each scenario's years here as well.")
@click.option("--report", metavar="HTML", help="Write the run's report here, with the scenarios in it.")
@options.overwrite
def scenarios(
    file: str, actions: str, level: float, draws: int, output: str | None, report: str | None, overwrite: bool
) -> None:
    """Project a population under the scenarios of the file ACTIONS, and compare them in pairs."""
    from mcmc_engine.analysis.outputs import require_free

    trace = _opened(file)
    result = trace.scenarios(actions, level=level, draws=draws)
    click.echo("Abundance in the last year, and the risks")
    deliver("scenarios", result.table, None, False)
    if len(result.pairs):
        click.echo("\nAnimals gained by one scenario against another")
        deliver("pairs", result.pairs, None, False)
    answer.record_table("by_year", result.by_year)
    if output:
        deliver("by_year", result.by_year, output, overwrite, file, actions)
    for note in result.notes:
        answer.tell("note", note)
    if report:
        require_free(Path(report), overwrite, [actions])
        answer.wrote(trace.report(report, scenarios=actions, overwrite=overwrite))
