"""The command batch."""

from typing import Any

import click

import mcmc_engine
from mcmc_engine.cli import answer, options
from mcmc_engine.cli.results import format_estimate

_ONLY_IN_THE_FILE = ["q50", "mcse", "ess_tail", "file", "seed", "message"]
_FINDINGS: dict[str, tuple[answer.Level, str]] = {
    "not converged": ("problem", "fits_not_converged"),
    "bad input": ("warning", "fits_refused"),
    "failed": ("warning", "fits_failed"),
}


@click.command()
@click.argument("configs", nargs=-1, required=True)
@click.option("-o", "--output", metavar="FOLDER", help="For the run files and the table.")
@click.option("--by", metavar="COLUMN", help="One fit for each label in this column, such as species.")
@click.option("--replicates", type=click.IntRange(min=1), help="Simulate and fit this many data sets.")
@options.values
@options.posterior
@click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler, not on this machine's cores."
)
@options.settings
@click.option("--overwrite", is_flag=True, help="Fit everything afresh.")
@options.threads
@options.quiet
def batch(configs: tuple[str, ...], output: str | None, **keywords: Any) -> int:
    """Fit many configs, species or simulated surveys, and end with one table.

    Given again, it skips the fits that are finished and resumes the others.
    """
    table = mcmc_engine.run_batch(configs, output, **keywords)
    hidden = _ONLY_IN_THE_FILE + (["config"] if len(configs) == 1 else [])
    shown = table.drop(columns=hidden, errors="ignore")
    formatters = {"ess_bulk": "{:.0f}".format, "r_hat": "{:.3f}".format}
    click.echo(shown.to_string(index=False, formatters=formatters, float_format=format_estimate, na_rep="-"))
    statuses = table.attrs["statuses"]
    answer.record_table("summary", table)
    answer.record(statuses=statuses)
    for status, (level, code) in _FINDINGS.items():
        if status in statuses:
            text = f'{statuses[status]:,} of {sum(statuses.values()):,} fits ended as "{status}".'
            answer.record_findings(level, [text], code)
    if "failed" in statuses:
        return 1
    return 2 if "bad input" in statuses else 0
