"""The command mle."""

import textwrap
from typing import Any

import click

from mcmc_engine.cli import answer, options
from mcmc_engine.cli.running import format_estimate


def _parse_c_hat(_: click.Context, __: click.Parameter, text: str) -> float | None:
    try:
        return None if text == "estimate" else float(text)
    except ValueError:
        raise click.BadParameter('give a number, or "estimate".') from None


@click.command()
@click.argument("configs", nargs=-1, required=True, metavar="CONFIG...")
@click.option("--profile", is_flag=True, help="Give profile-likelihood intervals, not Wald's.")
@click.option(
    "--c-hat",
    default="1",
    callback=_parse_c_hat,
    metavar="NUMBER|estimate",
    help="Overdispersion; estimated by bootstrap, from the config with the most parameters.",
)
@options.settings
def mle(configs: tuple[str, ...], profile: bool, c_hat: float | None, settings: dict[str, Any]) -> None:
    """Fit by maximum likelihood; rank several configs by AICc."""
    from mcmc_engine.inference.mle.estimates import LikelihoodFit, selection_table
    from mcmc_engine.inference.mle.surface import likelihood_model
    from mcmc_engine.models.loading import build_model, load_study
    from mcmc_engine.progress import announcing_compilation

    models = {config: likelihood_model(build_model(load_study(config, settings))) for config in configs}
    with announcing_compilation(quiet=False):
        if c_hat is None:
            estimate = max(map(LikelihoodFit, models.values()), key=lambda fit: fit.rank).estimate_c_hat()
            click.echo(
                f"c-hat is estimated as {estimate:.3f}" + (", and taken as 1" if estimate < 1 else "") + ".\n"
            )
            c_hat = max(estimate, 1.0)
        fits = {config: LikelihoodFit(model, c_hat) for config, model in models.items()}
    ranking = selection_table(fits) if len(fits) > 1 else None
    results = []
    for config, fit in fits.items():
        table = fit.estimates.assign(**fit.profile()) if profile else fit.estimates
        click.echo(
            f"{config}: log-likelihood {fit.log_likelihood:.3f}, {fit.rank} parameters, AIC {fit.aic:.2f}"
        )
        click.echo(table.to_string(float_format=format_estimate, na_rep="-"))
        click.echo(f"low and high bound 95% {'profile-likelihood' if profile else 'Wald'} intervals.")
        for warning in fit.warnings:
            click.echo(
                textwrap.fill(f"Warning: {warning}", 100, subsequent_indent="  ", break_long_words=False)
            )
        click.echo()
        answer.record_findings("warning", fit.warnings)
        results.append(
            {
                "config": config,
                "log_likelihood": fit.log_likelihood,
                "parameters": fit.rank,
                "aic": fit.aic,
                "estimates": table.rename_axis("variable").reset_index(),
            }
        )
    answer.record(fits=results, c_hat=c_hat)
    if ranking is not None:
        answer.record_table("ranking", ranking.rename_axis("config").reset_index())
        click.echo(ranking.to_string(float_format="{:.3f}".format))
