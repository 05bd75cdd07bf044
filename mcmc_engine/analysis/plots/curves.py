"""A fitted curve with its 95% interval, over a histogram of the data."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mcmc_engine.analysis.plots.style import GREY, LIGHT, MAIN, intervals, legend, spoken, styled
from mcmc_engine.parts.curves import Curve


def curve(picture: Curve, ax: Axes | None) -> Axes:
    ax = styled(ax, picture.title, spoken(picture.x_name), spoken(picture.y_name), grid=None)
    edges = picture.edges
    ax.bar(
        edges[:-1],
        picture.bars,
        np.diff(edges),
        align="edge",
        label="recorded",
        color=LIGHT,
        edgecolor=GREY,
        linewidth=0.6,
    )
    low, median, high = np.quantile(picture.draws, [0.025, 0.5, 0.975], axis=0)
    if picture.x.size == picture.bars.size and (picture.x > edges[:-1]).all():
        intervals(ax, picture.x, low, median, high, label="fitted")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        ax.fill_between(picture.x, low, high, color=MAIN, alpha=0.25, linewidth=0)
        ax.plot(picture.x, median, color=MAIN, linewidth=1.8, label="fitted")
    ax.margins(x=0)
    legend(ax)
    return ax
