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
table_output = click.option("-o", "--output", metavar="CSV", help="Write the table here, not to the screen.")
level = click.option("--level", default=0.95, show_default=True, help="The probability within the interval.")
by = click.option(
    "--by", multiple=True, metavar="COLUMN", help="Sum within each value of a column, such as region."
)


def draws(default: int) -> Any:
    return click.option(
        "--draws", type=click.IntRange(min=1), default=default, show_default=True, help="Draws to use."
    )


def _named_files(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    for text in texts:
        if not all(text.partition("=")):
            raise click.BadParameter(f'"{text}" will not do. Write it like NAME=FILE.')
    return dict(text.split("=", 1) for text in texts)


def overlays(command: Any) -> Any:
    """The keys of a table's entry in a config that place it on maps."""
    named: dict[str, Any] = {"multiple": True, "metavar": "NAME=FILE", "callback": _named_files}
    for option in (
        click.option("--regions", help="A column from that attribute of a file of polygons.", **named),
        click.option("--raster", "rasters", help="A covariate from a GeoTIFF. May be repeated.", **named),
        click.option("--crs", help="The coordinate system of the cells' x and y, such as EPSG:32633."),
    ):
        command = option(command)
    return command
