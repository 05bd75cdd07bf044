"""The commands that work from a run file: report, gof, compare, predict, derive, export and simulate."""

import shlex
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import mcmc_engine
from mcmc_engine.cli import answer, options
from mcmc_engine.cli.running import format_estimate
from mcmc_engine.errors import Finding

if TYPE_CHECKING:
    import pandas as pd

    from mcmc_engine.trace import Trace

_table_output = click.option("-o", "--output", metavar="CSV", help="Write the table here, not to the screen.")
_level = click.option("--level", default=0.95, show_default=True, help="The probability within the interval.")
_by = click.option(
    "--by", multiple=True, metavar="COLUMN", help="Sum within each value of a column, such as region."
)


def _named_files(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    for text in texts:
        if not all(text.partition("=")):
            raise click.BadParameter(f'"{text}" will not do. Write it like NAME=FILE.')
    return dict(text.split("=", 1) for text in texts)


def _overlays(command: Any) -> Any:
    """The keys of a table's entry in a config that place it on maps."""
    named: dict[str, Any] = {"multiple": True, "metavar": "NAME=FILE", "callback": _named_files}
    for option in (
        click.option("--regions", help="A column from that attribute of a file of polygons.", **named),
        click.option("--raster", "rasters", help="A covariate from a GeoTIFF. May be repeated.", **named),
        click.option("--crs", help="The coordinate system of the cells' x and y, such as EPSG:32633."),
    ):
        command = option(command)
    return command


def _opened(file: str) -> "Trace":
    """A run, with a word on stderr if it cannot be trusted yet."""
    from mcmc_engine.trace import posterior_of

    trace = mcmc_engine.open_trace(file)
    posterior_of(trace).require_draws()
    verdict = trace.verdict()
    answer.record_verdict(verdict)
    if (verdict.problems or verdict.warnings) and not answer.is_wanted():
        state = "has warnings" if verdict.converged else "cannot be trusted yet"
        click.echo(f"Warning: this run {state}. See: mcmc-engine summary {file}", err=True)
    model = posterior_of(trace).model
    for note in [*model.notes(), *model.study.notes]:
        answer.tell("note", note)
    return trace


def deliver(name: str, table: "pd.DataFrame", output: str | None, overwrite: bool, *sources: str) -> None:
    """name is the table's key under --json."""
    from mcmc_engine.analysis.outputs import write_csv

    answer.record_table(name, table)
    if output is None:
        click.echo(table.to_string(index=False, float_format=format_estimate, na_rep=""))
    else:
        write_csv(table, Path(output), overwrite, sources)
        answer.wrote(output)


@click.command()
@click.argument("file")
@click.argument("variable")
@_by
@click.option("--sum-over", multiple=True, metavar="AXIS", help="Sum over a whole axis, such as group.")
@click.option(
    "--per", metavar="COLUMN", help="Divide by the sum of a column, such as area, or by the number of sites."
)
@click.option("--between", nargs=2, metavar="FROM TO", help="Compare two periods or groups.")
@click.option("--trend", is_flag=True, help="Fit a trend over the surveyed periods, or --between two.")
@click.option("--along", metavar="AXIS", help="The axis of --between or --trend, if that is not clear.")
@_level
@_table_output
@options.overwrite
def derive(file: str, output: str | None, overwrite: bool, **request: Any) -> None:
    """Give totals, densities, changes and trends, with the probability of decline."""
    table = _opened(file).derive(**request)
    if output is None:
        click.echo(table.attrs["title"])
    answer.record(title=table.attrs["title"])
    deliver("derived", table, output, overwrite, file)
    if table.attrs["note"]:
        answer.tell("note", Finding("derived_note", table.attrs["note"]))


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
@_by
@_overlays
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
    trace, derived = mcmc_engine.open_trace(file), []
    for words in requests:
        try:
            request = derive.make_context(
                "mcmc-engine derive", [str(Path(file).absolute()), *shlex.split(words)]
            ).params
        except ValueError:
            raise click.BadParameter(
                f"the quotes in {words} do not pair up.", param_hint="--derive"
            ) from None
        derived.append(
            trace.derive(**{k: v for k, v in request.items() if k not in ("file", "output", "overwrite")})
        )
    landscape = None if cells is None else {"path": cells, **overlays}
    answer.wrote(
        trace.report(output, title=title, derived=derived, cells=landscape, by=by, overwrite=overwrite)
    )


@click.command()
@click.argument("file")
@click.option("--residuals", metavar="CSV", help="Write each observation's residuals here.")
@click.option("--draws", type=click.IntRange(min=1), default=1000, show_default=True, help="Draws to use.")
@options.overwrite
def gof(file: str, residuals: str | None, draws: int, overwrite: bool) -> None:
    """Check goodness of fit, by simulating data from the posterior."""
    from mcmc_engine.analysis.goodness import Checks
    from mcmc_engine.analysis.verdict import wrapped
    from mcmc_engine.trace import posterior_of

    trace = _opened(file)
    deliver("checks", trace.goodness_of_fit(draws).reset_index(), None, False)
    conclusion = posterior_of(trace).once(Checks, draws).conclusion()
    click.echo("\n" + wrapped([conclusion]))
    answer.record(conclusion=conclusion)
    if residuals:
        deliver("residuals", trace.residuals(draws), residuals, overwrite, file)


@click.command()
@click.argument("files", nargs=-1, required=True)
@click.option("-o", "--output", metavar="CSV", help="Write the table here as well.")
@click.option("--name", "names", multiple=True, help="Each run's name, in order.  [default: its file's]")
@click.option("--pointwise", metavar="CSV", help="Write each unit's scores and Pareto k here.")
@click.option("--draws", type=click.IntRange(min=1), default=4000, show_default=True, help="Draws to use.")
@click.option("--folds", type=click.IntRange(min=2), help="Cross-validate by site, in this many fits.")
@click.option("--blocks", metavar="COLUMN|space", help="Cross-validate by blocks of sites.")
@options.overwrite
def compare(
    files: tuple[str, ...],
    names: tuple[str, ...],
    output: str | None,
    pointwise: str | None,
    draws: int,
    folds: int | None,
    blocks: str | None,
    overwrite: bool,
) -> None:
    """Rank runs on the same data by PSIS-LOO and WAIC, or by cross-validation."""
    if names and not len(files) == len(names) == len(set(names)):
        raise click.BadParameter("give each run a name of its own.", param_hint="--name")
    comparison = mcmc_engine.compare(
        dict(zip(names, files)) if names else files, draws=draws, folds=folds, blocks=blocks
    )
    click.echo(comparison)
    answer.record(unit=comparison.unit, conclusion=comparison.conclusion)
    answer.record_findings("warning", comparison.warnings)
    for name, table, path in (
        ("comparison", comparison.table.reset_index(), output),
        ("pointwise", comparison.pointwise, pointwise),
    ):
        answer.record_table(name, table)
        if path:
            deliver(name, table, path, overwrite, *files)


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
@_by
@click.option("--per", metavar="COLUMN", help="Divide totals and maps by a column, such as area.")
@click.option("--realised", is_flag=True, help="Give realised animals in totals and maps, not expected ones.")
@click.option(
    "--map", "path", metavar="FILE", help="Write each cell's animals: .png, .pdf, .tif, .gpkg or .csv."
)
@_overlays
@_level
@_table_output
@options.overwrite
def predict(file: str, new: str, output: str | None, overwrite: bool, **request: Any) -> None:
    """Give rates at the covariate values in the table NEW, or the total and map of a landscape."""
    from mcmc_engine.analysis.landscape.request import read_cells
    from mcmc_engine.trace import posterior_of

    cells = {"path": new} | {key: request.pop(key) for key in ("crs", "rasters", "regions")}
    summing = {key: request.pop(key) for key in ("by", "per", "realised", "path")}
    if request.pop("total") or summing["path"]:
        if request.pop("rate"):
            raise click.UsageError("--total and --map give animals, and no rate. Leave out --rate.")
        _landscape(file, cells, output, overwrite, **summing, **request)
        return
    if any(summing.values()):
        raise click.UsageError("--by, --per and --realised are for totals and maps. Add --total.")
    trace = _opened(file)
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        table = trace.predict(read_cells(cells), **request)
    for finding in (each.message.args[0] for each in caught if isinstance(each.message, UserWarning)):
        answer.tell("warning", finding)
    deliver("predictions", table, output, overwrite, file, new)
    left_out = [rate for rate in posterior_of(trace).model.parameters.rates if rate not in set(table["rate"])]
    if left_out and not request["rate"]:
        answer.tell(
            "note", Finding("rates_left_out", f"{new} lacks the covariates of {', '.join(left_out)}.")
        )


def _landscape(
    file: str, cells: dict[str, Any], output: str | None, overwrite: bool, level: float, **request: Any
) -> None:
    from mcmc_engine.analysis.landscape.request import survey_landscape
    from mcmc_engine.analysis.outputs import require_free
    from mcmc_engine.trace import posterior_of

    if output:
        require_free(Path(output), overwrite, [file, cells["path"]])
    trace, map_level = posterior_of(_opened(file)), level if request["path"] else None
    landscape = survey_landscape(trace, cells, level=map_level, overwrite=overwrite, **request)
    table = landscape.table(level)
    if output is None:
        click.echo(table.attrs["title"])
    answer.record(title=table.attrs["title"])
    deliver("totals", table, output, overwrite, file, cells["path"])
    for finding in landscape.findings():
        answer.tell("note", finding)
    if request["path"]:
        answer.wrote(request["path"])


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


@click.command()
@click.argument("config")
@click.option(
    "-o", "--output", metavar="FOLDER", default="simulated", show_default=True, help="Where to write."
)
@options.values
@options.posterior
@click.option(
    "--replicates", type=click.IntRange(1, 100_000), default=1, help="Data sets, in numbered folders."
)
@click.option("--seed", type=click.IntRange(min=0), help="[default: at random]")
@options.settings
@options.overwrite
def simulate(
    config: str, output: str, replicates: int, seed: int | None, overwrite: bool, **request: Any
) -> None:
    """Simulate tables on the survey design of a config or a run, with the truth beside them."""
    from mcmc_engine.across_runs import simulator_for

    simulator = simulator_for(config, **request)
    numbered = [Path(output, f"{number + 1:0{len(str(replicates))}}") for number in range(replicates)]
    folders = numbered if replicates > 1 else [Path(output)]
    for folder in folders:
        simulator.require_room(folder, overwrite)
    for folder, data in zip(folders, simulator.data_sets(seed)):
        data.save(folder, overwrite)
        answer.record_file(folder / "config.yaml")
    from_prior = data.truth.loc[data.truth["source"] == "prior", "variable"].unique()
    answer.record(from_priors=list(from_prior))
    if len(from_prior):
        click.echo(f"Drawn from the priors: {', '.join(from_prior)}. To choose them, use --value.", err=True)
    click.echo(f"Wrote {output}. Fit it with: mcmc-engine run {folders[0] / 'config.yaml'}", err=True)
