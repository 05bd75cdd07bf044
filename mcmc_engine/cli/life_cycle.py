"""The commands that work from a fitted life cycle: sensitivities, ltre and scenarios."""

import click

from mcmc_engine.cli import answer, options
from mcmc_engine.cli.results import deliver, deliver_with_note, opened, require_outputs


@click.command()
@click.argument("file")
@options.level
@options.table_output
@options.overwrite
def sensitivities(file: str, level: float, output: str | None, overwrite: bool) -> None:
    """Give a life cycle's growth rate, stable structure, sensitivities and elasticities."""
    deliver_with_note("sensitivities", opened(file).sensitivities(level=level), output, overwrite, file)


@click.command()
@click.argument("file")
@options.level
@options.table_output
@options.overwrite
def ltre(file: str, level: float, output: str | None, overwrite: bool) -> None:
    """Give each rate's share in how a population's growth varied between years."""
    deliver_with_note("ltre", opened(file).ltre(level=level), output, overwrite, file)


@click.command()
@click.argument("file")
@click.argument("actions")
@options.level
@options.draws(4000)
@click.option("-o", "--output", metavar="CSV", help="Write each scenario's years here as well.")
@click.option("--report", metavar="HTML", help="Write the run's report here, with the scenarios in it.")
@options.overwrite
def scenarios(
    file: str, actions: str, level: float, draws: int, output: str | None, report: str | None, overwrite: bool
) -> None:
    """Project a population under the scenarios of the file ACTIONS, and compare them in pairs."""
    require_outputs([output, report], overwrite, [file, actions])
    trace = opened(file)
    result = trace.scenarios(actions, level=level, draws=draws)
    click.echo("Abundance in the last year, and the risks")
    deliver("scenarios", result.table, None, False)
    if len(result.pairs):
        click.echo("\nAnimals gained by one scenario against another")
        deliver("pairs", result.pairs, None, False)
    answer.record_table("by_year", result.by_year)
    if output:
        deliver("by_year", result.by_year, output, overwrite)
    for note in result.notes:
        answer.tell("note", note)
    if report:
        answer.wrote(trace.report(report, scenarios=actions, overwrite=overwrite))
