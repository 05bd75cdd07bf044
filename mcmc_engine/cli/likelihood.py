"""The command mle."""

import textwrap
from typing import TYPE_CHECKING, Any

import click

from mcmc_engine.cli import answer, options
from mcmc_engine.cli.results import deliver, format_estimate, require_outputs, telling_warnings

if TYPE_CHECKING:
    import pandas as pd

    from mcmc_engine.analysis.likelihood_fits import AveragedFits, LikelihoodFit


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
@click.option("--predict", "new", metavar="TABLE", help="Predict the rates at these covariate values.")
@click.option("-o", "--output", metavar="CSV", help="Write the predictions here.")
@options.overwrite
@options.settings
def mle(
    configs: tuple[str, ...],
    profile: bool,
    c_hat: float | None,
    new: str | None,
    output: str | None,
    overwrite: bool,
    settings: dict[str, Any],
) -> None:
    """Fit by maximum likelihood; rank several configs by AICc, and average them."""
    from mcmc_engine.analysis.likelihood_fits import LikelihoodFit, average_mle
    from mcmc_engine.analysis.outputs import input_files
    from mcmc_engine.analysis.prediction import read_new_rows
    from mcmc_engine.inference.mle.surface import likelihood_model
    from mcmc_engine.models.loading import build_model, load_study
    from mcmc_engine.progress import announcing_compilation

    if output and not new:
        raise click.BadParameter("it holds predictions, so give --predict too.", param_hint="--output")
    rows = read_new_rows(new) if new else None
    models = {config: likelihood_model(build_model(load_study(config, settings))) for config in configs}
    sources = [file for model in models.values() for file in input_files(model.study)]
    require_outputs([output], overwrite, [*sources, *filter(None, [new])])
    with announcing_compilation(quiet=False):
        if c_hat is None:
            estimate = max(map(LikelihoodFit, models.values()), key=lambda fit: fit.rank).estimate_c_hat()
            click.echo(
                f"c-hat is estimated as {estimate:.3f}" + (", and taken as 1" if estimate < 1 else "") + ".\n"
            )
            c_hat = max(estimate, 1.0)
        fits = {config: LikelihoodFit(model, c_hat) for config, model in models.items()}
    average = average_mle(fits) if len(fits) > 1 else None
    answer.record(fits=[_show_fit(config, fit, profile) for config, fit in fits.items()], c_hat=c_hat)
    if average is not None:
        click.echo("Averaged over the configs, by the weights below:\n")
        for name, table in _show_own_scale(average).items():
            answer.record_table(f"averaged_{name}", table)
        answer.record_table("ranking", average.ranking.rename_axis("config").reset_index())
        click.echo(average)
    if rows is not None:
        click.echo()
        with telling_warnings():
            predictions = (average or fits[configs[0]]).predict(rows)
        deliver("predictions", predictions, output, overwrite)


def _show_fit(config: str, fit: "LikelihoodFit", profile: bool) -> dict[str, Any]:
    table = fit.estimates.assign(**fit.profile()) if profile else fit.estimates
    click.echo(f"{config}: log-likelihood {fit.log_likelihood:.3f}, {fit.rank} parameters, AIC {fit.aic:.2f}")
    click.echo(table.to_string(float_format=format_estimate, na_rep="-"))
    click.echo(f"low and high bound 95% {'profile-likelihood' if profile else 'Wald'} intervals.\n")
    own_scale = _show_own_scale(fit)
    lines = [*(f"Note: {note}" for note in fit.notes), *(f"Warning: {warning}" for warning in fit.warnings)]
    for line in lines:
        click.echo(textwrap.fill(line, 100, subsequent_indent="  ", break_long_words=False))
    if lines:
        click.echo()
    answer.record_findings("warning", fit.warnings)
    answer.record_findings("note", fit.notes)
    return {
        "config": config,
        "log_likelihood": fit.log_likelihood,
        "parameters": fit.rank,
        "aic": fit.aic,
        "estimates": table.rename_axis("variable").reset_index(),
        **own_scale,
    }


def _show_own_scale(fit: "LikelihoodFit | AveragedFits") -> dict[str, "pd.DataFrame"]:
    rates, abundance = fit.rates(), fit.abundance()
    names = [f"{rate}[{at}]" if at else rate for rate, at in zip(rates["rate"], rates["at"])]
    for title, table in (
        ("Rates on their own scale, with any random effects at zero:", rates.iloc[:, 2:].set_axis(names)),
        ("The population, given the data:", abundance),
    ):
        if len(table):
            click.echo(f"{title}\n{table.to_string(float_format=format_estimate, na_rep='-')}\n")
    return {"rates": rates, "abundance": abundance.rename_axis("variable").reset_index()}
