"""The command predict."""

from typing import TYPE_CHECKING, Any

import click

from mcmc_engine.cli import answer, options
from mcmc_engine.cli.results import deliver, deliver_titled, opened, require_outputs, telling_warnings
from mcmc_engine.errors import Finding, listed

if TYPE_CHECKING:
    from mcmc_engine.trace import Trace


@click.command()
@click.argument("file")
@click.argument("new")
@click.option("--rate", help="The rate to predict.  [default: each whose covariates are in NEW]")
@click.option(
    "--random",
    type=click.Choice(["fitted", "zero", "average"]),
    default="fitted",
    show_default=True,
    help="Random terms: at each row's level (drawn afresh if it is new), at zero, or averaged over.",
)
@click.option("--total", is_flag=True, help="Sum the animals over the rows, which are a landscape's cells.")
@options.by
@click.option("--per", metavar="COLUMN", help="Divide totals and maps by a column, such as area.")
@click.option("--realised", is_flag=True, help="Give realised animals in totals and maps, not expected ones.")
@click.option(
    "--map", "path", metavar="FILE", help="Write each cell's animals: .png, .pdf, .tif, .gpkg or .csv."
)
@options.overlays
@options.level
@options.table_output
@options.overwrite
def predict(
    file: str,
    new: str,
    rate: str | None,
    random: str,
    total: bool,
    by: tuple[str, ...],
    per: str | None,
    realised: bool,
    path: str | None,
    level: float,
    output: str | None,
    overwrite: bool,
    **overlays: Any,
) -> None:
    """Give rates at the covariate values in the table NEW, or the total and map of a landscape."""
    from mcmc_engine.analysis.landscape.request import files_of, read_cells, survey_landscape
    from mcmc_engine.trace import posterior_of

    is_landscape, cells = total or path, {"path": new, **overlays}
    if is_landscape and rate:
        raise click.UsageError("--total and --map give animals, and no rate. Leave out --rate.")
    if not is_landscape and (by or per or realised):
        raise click.UsageError("--by, --per and --realised are for totals and maps. Add --total.")
    require_outputs([output, path], overwrite, [file, *files_of(cells)])
    trace = opened(file)
    if not is_landscape:
        with telling_warnings():
            table = trace.predict(read_cells(cells), rate, random=random, level=level)
        deliver("predictions", table, output, overwrite)
        left_out = [name for name in _rate_names(trace) if name not in set(table["rate"])]
        if left_out and not rate:
            answer.tell(
                "note", Finding("rates_left_out", f"{new} lacks the covariates of {listed(left_out)}.")
            )
        return
    map_level = level if path else None
    landscape = survey_landscape(
        posterior_of(trace), cells, by, per, realised, random, map_level, path, overwrite
    )
    deliver_titled("totals", landscape.table(level), output, overwrite)
    for finding in landscape.findings():
        answer.tell("warning" if finding in landscape.warnings else "note", finding)
    if path:
        answer.wrote(path)


def _rate_names(trace: "Trace") -> list[str]:
    """As the column `rate` of a prediction has them."""
    from mcmc_engine.trace import posterior_of

    model = posterior_of(trace).model
    return [model.quantity_of(rate) for rate in model.parameters.rates]
