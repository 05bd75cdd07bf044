"""The report's maps, and its total for a landscape."""

from mcmc_engine.analysis.landscape.map_files import picture_of
from mcmc_engine.analysis.landscape.totals import Landscape
from mcmc_engine.analysis.plots import maps
from mcmc_engine.analysis.report import tables
from mcmc_engine.analysis.report.blocks import Block, Gallery, KeyFigure
from mcmc_engine.parts.results import Maps

_COLOUR_BAR = 0.5  # inches, as are the heights below


def _height(picture: Maps) -> float:
    """A long, low map needs less of the page."""
    return min(3.1, 0.6 + _COLOUR_BAR + 3.5 * maps.height_over_width(picture))


def gallery(picture: Maps) -> Gallery:
    caption = "Medians are on the left, and their uncertainty on the right. Each column has one colour scale."
    images = Gallery("half", f"{tables.sentence(picture.title)} {caption}")
    for time in maps.shown_times(picture):
        when = f" at {picture.times[time]}" if picture.times[time] else ""
        for show in ("median", "width"):
            images.add(
                f"{picture.title}{when}: {show}", maps.cell_map, picture, time, show, height=_height(picture)
            )
    return images


def landscape_blocks(landscape: Landscape) -> list[Block]:
    blocks: list[Block] = [tables.derived_table(landscape.table(0.95))]
    cells = landscape.by_cell()
    if "x" not in cells and "longitude" not in cells:
        return blocks
    picture = picture_of(cells)
    blocks.append(gallery(picture))
    if 0 < landscape.is_outside.mean() < 1:
        caption = "Here a covariate goes beyond what was surveyed, so the map rests on the formula alone."
        blocks.append(
            Gallery("half", caption).add(
                "Cells outside the surveyed range",
                maps.outside_map,
                picture,
                height=_height(picture) - _COLOUR_BAR,
            )
        )
    return blocks


def key_figures(landscape: Landscape | None) -> list[KeyFigure]:
    if landscape is None or not (whole := landscape.headline()):
        return []
    return [tables.key_figure(*whole)]
