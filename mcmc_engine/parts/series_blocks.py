"""The count series of many sites, as a sum over blocks of sites that spare cores can share."""

import numpy as np

from mcmc_engine.kernels.compiler.handles import Density
from mcmc_engine.kernels.compiler.jit import Integers, Vector
from mcmc_engine.kernels.compiler.simd import WIDTH, aligned
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.hmm.open_counts.binding import SeriesData
from mcmc_engine.parts.blocks import Blocks, count_blocks
from mcmc_engine.parts.count_series import CountSeries

_MICROSECONDS_A_CELL = 0.25  # for a site in a period, with a few animals; more animals cost more
_MOST_BLOCKS = 6  # each reserves some megabytes a period for its sums over windows


class SeriesBlocks:
    """It stands in for the whole series, with the same inputs, scores and draws."""

    def __init__(self, whole: CountSeries) -> None:
        self._whole, self._parts = whole, []
        sites, periods = whole.present.shape
        count = count_blocks(_MICROSECONDS_A_CELL * whole.present.sum(), min(_MOST_BLOCKS, sites // WIDTH))
        if count == 1:
            return
        # Batches are in order of cost, so they are dealt out in turn.
        block_of = np.unique(whole.first_cell // WIDTH, return_inverse=True)[1] % count
        slots, self._places = [], []
        for block in range(count):
            own = np.flatnonzero(block_of == block)
            visits = np.flatnonzero(block_of[whole.unit // periods] == block)
            site, period = np.divmod(whole.unit[visits], periods)
            unit = np.searchsorted(own, site) * periods + period
            part = CountSeries(
                whole.present[own], unit, whole.counts[visits], whole.form, whole.initial, whole.removed[own]
            )
            after_rates = c.RATES * whole.rows * WIDTH + np.append(visits, whole.counts.size)
            slots.append(np.append(self._cells_of(part, own, c.RATES), after_rates))
            self._places.append(self._cells_of(part, own, 2))
            self._parts.append(part)
        self._blocks = Blocks(slots)

    def _cells_of(self, part: CountSeries, sites: Integers, planes: int) -> Integers:
        """The place in the whole's planes of each cell in a part's, or −1 for a cell that no site fills."""
        places = np.full((planes, part.rows * WIDTH), -1)
        starts = np.arange(planes)[:, None] * self._whole.rows * WIDTH
        places[:, part.cell[part.present]] = starts + self._whole.cell[sites][part.present]
        return places.ravel()

    def bind(self) -> SeriesData:
        if not self._parts:
            return self._whole.bind().data
        recorders = []

        def likelihood_of(block: int, inputs: Vector) -> Density:
            bound = self._parts[block].bind(inputs=inputs)
            recorders.append(bound.states)
            return bound.likelihood

        cells = self._whole.rows * WIDTH
        inputs, scores = (aligned(c.RATES * cells + self._whole.counts.size + 1) for _ in range(2))
        total = self._blocks.bind(likelihood_of, zeroes_gradient=True)
        states = self._blocks.bind_draws(total, inputs, recorders, self._places)
        return SeriesData(
            total.handle, states.handle, cells, self._whole.cell, inputs, scores, aligned(2 * cells)
        )
