"""A plain reader of a run's draws, which is what every analysis takes."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from mcmc_engine.analysis import diagnostics
from mcmc_engine.errors import InputError, suggestion
from mcmc_engine.models.base import Model
from mcmc_engine.storage.reader import RunFile
from mcmc_engine.storage.study import has_stored_model, stored_model
from mcmc_engine.variables import Draws, Variable

if TYPE_CHECKING:
    import xarray

Result = TypeVar("Result")

_NUMBERS_AT_ONCE = 500_000


class Posterior:
    def __init__(self, file: RunFile, model: Model | None = None) -> None:
        self.file, self._model = file, model
        self.path: Path = file.path
        self.chains = len(file.checkpoints)
        self.variables = [name for name, each in file.variables.items() if each.group != "sample_stats"]
        self.for_models: Draws = self  # what a model's own methods are handed
        self._summaries: dict[str, pd.DataFrame] = {}
        self._results: dict[Hashable, Any] = {}

    @property
    def config(self) -> dict[str, Any]:
        return self.file.config

    @cached_property
    def model(self) -> Model:
        return self._model or stored_model(self.file)

    @property
    def has_model(self) -> bool:
        """A run of a plugin can be read where that plugin is not installed."""
        return self._model is not None or has_stored_model(self.file)

    def once(self, analysis: Callable[..., Result], *arguments: Hashable) -> Result:
        """analysis(self, *arguments), computed on the first call and then remembered."""
        key = (analysis, *arguments)
        if key not in self._results:
            self._results[key] = analysis(self, *arguments)
        return self._results[key]

    def __contains__(self, name: object) -> bool:
        return name in self.file.variables

    def variable(self, name: str) -> Variable:
        if name not in self:
            raise InputError(
                f'{self.path}: there is no variable "{name}". {suggestion(name, self.variables)}'
            )
        return self.file.variables[name]

    def chosen(self, variables: str | Sequence[str] | None) -> list[str]:
        if not variables:
            return [name for name in self.variables if self.variable(name).headline]
        return [variables] if isinstance(variables, str) else list(dict.fromkeys(variables))

    def require_draws(self) -> None:
        if not self.file.draws:
            raise InputError(
                f"{self.path}: there are no draws yet. Wait, or continue it with `mcmc-engine resume`."
            )

    def __getitem__(self, name: str) -> "xarray.DataArray":
        import xarray

        variable = self.variable(name)
        values, stride = self.file.read(name), self.file.field_stride if variable.group == "fields" else 1
        axes = {
            "chain": np.arange(len(values)),
            "draw": np.arange(values.shape[1]) * stride,
            **variable.dimensions,
        }
        return xarray.DataArray(values, axes, list(axes), name, {"description": variable.description})

    def summary(self, variables: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Mean, sd, quantiles, MCSE, ESS and R-hat of the named variables, or of the headline ones."""
        self.require_draws()
        names = self.chosen(variables)
        for name in names:
            if name not in self._summaries:
                self._summaries[name] = self._summarise(self.variable(name))
        return pd.concat([self._summaries[name] for name in names])

    def _summarise(self, variable: Variable) -> pd.DataFrame:
        tables = [np.empty((0, len(diagnostics.COLUMNS)))]
        length = variable.shape[0] if variable.shape else 1
        per_entry = self.chains * self.file.draws_of(variable) * variable.size // max(length, 1)
        step = max(1, _NUMBERS_AT_ONCE // max(per_entry, 1))
        for first in range(0, length, step):
            draws = self.file.read(
                variable.name, entries=slice(first, first + step) if variable.shape else None
            )
            by_quantity = np.moveaxis(draws.reshape(*draws.shape[:2], -1), 2, 0)
            tables.append(diagnostics.summarise(np.ascontiguousarray(by_quantity, float)))
        return pd.DataFrame(np.vstack(tables), variable.entries(), diagnostics.COLUMNS)
