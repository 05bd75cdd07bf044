"""Every draw of a variable that a run stores for only some draws.

States are drawn exactly, given the parameters. So where the run has the parameters of a draw and not its
states, these can be drawn again, and are as good as those that were never stored.
"""

from collections.abc import Iterator

import numpy as np

from mcmc_engine.analysis.draws import Array
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.errors import Finding
from mcmc_engine.kernels.compiler.handles import Recorder
from mcmc_engine.variables import in_drawn_order, split_draws

_NUMBERS_AT_ONCE = 4_000_000


class EveryDraw:
    """count is the number of draws of each chain that `blocks` gives."""

    def __init__(self, trace: Posterior, name: str) -> None:
        self._trace, self.variable = trace, trace.variable(name)
        self._stored = trace.file.draws_of(self.variable)
        self._states: Recorder | None = None
        if self._stored < trace.file.draws:
            self._bind_states()
        self.count = trace.file.draws if self._states else self._stored

    def _bind_states(self) -> None:
        """States that steps of the model's own carry from sweep to sweep cannot be drawn again."""
        model, run = self._trace.model, self._trace.file
        if any(p.gibbs or run.variables[name].group == "fields" for name, p in model.parameters.all.items()):
            return
        self._values = np.zeros(model.parameters.size)
        kernels = model.kernels(self._values)
        if not (kernels.steps or kernels.exchange or kernels.completion):
            self._states = kernels.states

    def notes(self) -> list[Finding]:
        chains, drawn = self._trace.chains, self._trace.file.draws
        if self.count == drawn:
            return []
        cure = "Run longer"
        if "map_stride" in self._trace.config["options"]:
            cure = "To store every draw, fit again with --set options.map_stride=1"
        text = (
            f"This rests on {chains * self.count:,} of the {chains * drawn:,} draws, which are all that the "
            f"run stores of {self.variable.name}, so the ends of the intervals are rough. {cure}."
        )
        return [Finding("few_stored_draws", text)]

    def blocks(self) -> Iterator[Array]:
        """Runs of draws in order, each (chain, draw, entry)."""
        trace, size = self._trace, self.variable.size
        stride = trace.file.field_stride if self._states else 1
        step = max(1, _NUMBERS_AT_ONCE // (size * trace.chains * stride))
        rng = np.random.default_rng(trace.config["sampling"]["seed"])
        for first in range(0, self._stored, step):
            stored = trace.file.read(self.variable.name, slice(first, first + step))
            stored = stored.reshape(*stored.shape[:2], size)
            if self._states:
                yield self._filled(stored, slice(first * stride, (first + step) * stride), rng)
            else:
                yield stored

    def _filled(self, stored: Array, draws: slice, rng: np.random.Generator) -> Array:
        """The stored draws, with new ones between them."""
        assert self._states
        model, run = self._trace.model, self._trace.file
        parameters = {name: run.read(name, draws) for name in model.parameters.all}
        variables = in_drawn_order(model.variables)
        out = np.zeros(sum(variable.size for variable in variables))
        drawn = split_draws(out, variables)[self.variable.name]
        block = np.empty((len(stored), len(range(run.draws)[draws]), stored.shape[2]), stored.dtype)
        block[:, :: run.field_stride] = stored
        for chain, draw in np.ndindex(block.shape[:2]):
            if draw % run.field_stride:
                given = {name: values[chain, draw] for name, values in parameters.items()}
                self._values[:] = model.parameters.values_from(given)
                self._states(rng, out)
                block[chain, draw] = drawn.ravel()
        return block
