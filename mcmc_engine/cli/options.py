"""Options that several commands share."""

from collections.abc import Callable
from typing import Any

import click


def _assignments(flag: str, example: str) -> Callable[..., dict[str, Any]]:
    """The callback of an option that is repeated as KEY=VALUE, with YAML for a value."""

    def parse(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any]:
        from mcmc_engine.inputs.document import parse_yaml

        assigned = {}
        for text in texts:
            key, equals, value = text.partition("=")
            if not equals:
                raise click.BadParameter(f'"{text}" has no "=". Write it like {example}.')
            assigned[key.strip()] = parse_yaml(value, f"{flag} {key}")[0]
        return assigned

    return parse


settings = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_assignments("--set", "sampling.draws=4000"),
    help="Override a key of the config, as in sampling.draws=4000. May be repeated.",
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
threads = click.option("--threads", type=click.IntRange(min=1), help="Cores to use.  [default: all]")
quiet = click.option("-q", "--quiet", is_flag=True, help="Show no progress.")
values = click.option(
    "--value",
    "values",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_assignments("--value", '"detection_coef=[1, -0.3]"'),
    help='A true value, as in "detection_coef=[1, -0.3]". May be repeated.',
)
posterior = click.option(
    "--posterior", metavar="FILE", help="Draw the other parameters from this run, not from the priors."
)
