"""Options that several commands share."""

from typing import Any

import click


def _parse_settings(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any]:
    from mcmc_engine.inputs.document import parse_yaml

    settings = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals:
            raise click.BadParameter(f'"{text}" has no "=". Write it like sampling.draws=4000.')
        settings[key.strip()] = parse_yaml(value, f"--set {key}")[0]
    return settings


settings = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_parse_settings,
    help="Override a key of the config, as in sampling.draws=4000. May be repeated.",
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
threads = click.option("--threads", type=click.IntRange(min=1), help="Cores to use.  [default: all]")
quiet = click.option("-q", "--quiet", is_flag=True, help="Show no progress.")
