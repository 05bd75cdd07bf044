"""The command simulate."""

from pathlib import Path
from typing import Any

import click

from mcmc_engine.cli import answer, options
from mcmc_engine.errors import shell_word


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
    first = shell_word(folders[0] / "config.yaml")
    click.echo(f"Wrote {output}. Fit it with: mcmc-engine run {first}", err=True)
