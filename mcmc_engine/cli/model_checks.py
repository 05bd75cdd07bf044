"""The commands gof and compare."""

import click

import mcmc_engine
from mcmc_engine.cli import answer, options
from mcmc_engine.cli.results import deliver, opened, require_outputs


@click.command()
@click.argument("file")
@click.option("--residuals", metavar="CSV", help="Write each observation's residuals here.")
@options.draws(1000)
@options.overwrite
def gof(file: str, residuals: str | None, draws: int, overwrite: bool) -> None:
    """Check goodness of fit, by simulating data from the posterior."""
    from mcmc_engine.analysis.goodness import Checks
    from mcmc_engine.analysis.verdict import wrapped
    from mcmc_engine.trace import posterior_of

    trace = opened(file)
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
@options.draws(4000)
@click.option("--folds", type=click.IntRange(min=2), help="Cross-validate, in this many fits.")
@click.option("--blocks", metavar="COLUMN|space|time", help="Cross-validate by blocks.")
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
    require_outputs([output, pointwise], overwrite, files)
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
