"""The command plot."""

import inspect
import math
from pathlib import Path
from typing import TYPE_CHECKING

import click

import mcmc_engine
from mcmc_engine.cli import answer, options
from mcmc_engine.errors import InputError, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mcmc_engine.trace import Trace

_FORMATS = ("png", "pdf", "svg", "rgba")  # the last is bare pixels, which R can show without a library


@click.command()
@click.argument("file")
@click.argument("kind", required=False)
@click.argument("names", nargs=-1)
@click.option("-o", "--output", metavar="FILE", help="A .png, .pdf or .svg file.  [default: RUN-KIND.png]")
@click.option(
    "--size",
    type=click.FloatRange(1, 50),
    nargs=2,
    default=(6.4, 4.2),
    metavar="WIDTH HEIGHT",
    help="In inches.  [default: 6.4 4.2]",
)
@click.option("--dpi", type=click.IntRange(30, 600), default=200, show_default=True, help="Pixels an inch.")
@options.overwrite
def plot(
    file: str,
    kind: str | None,
    names: tuple[str, ...],
    output: str | None,
    size: tuple[float, float],
    dpi: int,
    overwrite: bool,
) -> None:
    """Draw one of the report's pictures, as in: plot birds.h5 effect detection wind"""
    from matplotlib.figure import Figure

    from mcmc_engine.analysis.outputs import writing

    if any(map(math.isnan, size)):
        raise click.BadParameter("give two numbers of inches.", param_hint="--size")
    trace = mcmc_engine.open_trace(file)
    path = Path(output) if output else trace.path.with_name(f"{trace.path.stem}-{kind or 'plot'}.png")
    suffix = path.suffix.lower().lstrip(".")
    if suffix not in _FORMATS:
        raise InputError(f"{path}: a picture is written as .png, .pdf or .svg. End the name so.")
    figure = Figure(size, dpi, layout="constrained")
    if kind is None:
        _draw_first(trace, figure.subplots())
    else:
        _draw(trace, kind, names, figure.subplots())
    with writing(path, overwrite, [file]) as partial:
        figure.savefig(partial, format=suffix, dpi=dpi, facecolor="white")
    answer.record(pixels=figure.canvas.get_width_height())
    answer.wrote(path)


def _draw(trace: "Trace", kind: str, names: tuple[str, ...], ax: "Axes") -> None:
    kinds = [name for name in vars(type(trace.plot)) if not name.startswith("_")]
    if kind not in kinds:
        raise InputError(f'There is no kind of plot "{kind}". {suggestion(kind, kinds)}')
    method = getattr(trace.plot, kind)
    signature = inspect.signature(method)
    try:
        signature.bind(*names, ax=ax)
    except TypeError:
        wanted = [
            name.upper() if taken.default is taken.empty else f"[{name.upper()}]"
            for name, taken in signature.parameters.items()
            if name != "ax" and taken.kind is not taken.KEYWORD_ONLY
        ]
        raise InputError(f'The plot "{kind}" takes {" ".join(wanted) or "no names"}.') from None
    method(*names, ax=ax)


def _draw_first(trace: "Trace", ax: "Axes") -> None:
    """A series or a map if the model has one, or else the first covariate's effect or the first estimate."""
    from mcmc_engine.trace import posterior_of

    choices: list[tuple[str, ...]] = [("species",), ("series",), ("map",)]
    choices += [("effect", rate) for rate in posterior_of(trace).model.parameters.rates]
    for kind, *names in choices:
        try:
            getattr(trace.plot, kind)(*names, ax=ax)
            return
        except InputError:
            ax.clear()
    trace.plot.posterior(trace.summary().index[0], ax=ax)
