"""The commands derive, report and export."""

import shlex
from pathlib import Path
from typing import Any

import click

import mcmc_engine
from mcmc_engine.cli import answer, options
from mcmc_engine.cli.results import deliver_with_note, opened


@click.command()
@click.argument("file")
@click.argument("variable")
@options.by
@click.option("--sum-over", multiple=True, metavar="AXIS", help="Sum over a whole axis, such as group.")
@click.option(
    "--per", metavar="COLUMN", help="Divide by the sum of a column, such as area, or by the number of sites."
)
@click.option("--between", nargs=2, metavar="FROM TO", help="Compare two periods or groups.")
@click.option("--trend", is_flag=True, help="Fit a trend over the surveyed periods, or --between two.")
@click.option("--along", metavar="AXIS", help="The axis of --between or --trend, if that is not clear.")
@options.level
@options.table_output
@options.overwrite
def derive(file: str, output: str | None, overwrite: bool, **request: Any) -> None:
    """Give totals, densities, changes and trends, with the probability of decline."""
    deliver_with_note("derived", opened(file).derive(**request), output, overwrite, file)


@click.command()
@click.argument("file")
@click.option("-o", "--output", metavar="HTML", help="The page.  [default: beside the run]")
@click.option("--title", help="The page's heading.")
@click.option(
    "--derive",
    "requests",
    multiple=True,
    metavar="WORDS",
    help='Add a table, in the words of `derive`, as in "abundance --by region". May be repeated.',
)
@click.option("--cells", metavar="TABLE", help="Add the total and the map of this landscape.")
@options.by
@options.overlays
@options.overwrite
def report(
    file: str,
    output: str | None,
    title: str | None,
    requests: tuple[str, ...],
    cells: str | None,
    by: tuple[str, ...],
    overwrite: bool,
    **overlays: Any,
) -> None:
    """Write one HTML page with the verdict, estimates, pictures and methods."""
    if cells is None and (by or any(overlays.values())):
        raise click.UsageError(
            "--by, --crs, --raster and --regions are for a landscape. Name it with --cells."
        )
    trace = mcmc_engine.open_trace(file)
    derived = [trace.derive(**_derive_request(file, words)) for words in requests]
    landscape = None if cells is None else {"path": cells, **overlays}
    answer.wrote(
        trace.report(output, title=title, derived=derived, cells=landscape, by=by, overwrite=overwrite)
    )


def _derive_request(file: str, words: str) -> dict[str, Any]:
    """The arguments of Trace.derive, from words that the command derive would take."""
    try:
        arguments = [str(Path(file).absolute()), *shlex.split(words)]
    except ValueError:
        raise click.BadParameter(f"the quotes in {words} do not pair up.", param_hint="--derive") from None
    given = derive.make_context("mcmc-engine derive", arguments).params
    return {name: value for name, value in given.items() if name not in ("file", "output", "overwrite")}


@click.command()
@click.argument("file")
@click.argument("variables", nargs=-1)
@click.option("-o", "--output", metavar="FILE", help="A .csv, .nc or .npy file.  [default: RUN-draws.csv]")
@click.option("--summary", is_flag=True, help="Write the summary, not the draws.")
@options.overwrite
def export(file: str, variables: tuple[str, ...], output: str | None, summary: bool, overwrite: bool) -> None:
    """Write draws as tidy CSV, as netCDF, or as one NumPy array."""
    from mcmc_engine.analysis.exporting import common_stride
    from mcmc_engine.trace import posterior_of

    trace = mcmc_engine.open_trace(file)
    path = output or trace.path.with_name(f"{trace.path.stem}-{'summary' if summary else 'draws'}.csv")
    answer.wrote(trace.export(path, variables, summary=summary, overwrite=overwrite))
    if Path(path).suffix.lower() == ".npy":
        posterior = posterior_of(trace)
        chosen = [posterior.variable(name) for name in posterior.chosen(variables)]
        quantities = [entry for variable in chosen for entry in variable.entries()]
        axes = {
            variable.name: {axis: list(labels) for axis, labels in variable.dimensions.items()}
            for variable in chosen
        }
        answer.record(quantities=quantities, axes=axes, stride=common_stride(posterior, chosen))
