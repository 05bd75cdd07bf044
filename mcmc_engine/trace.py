"""The draws of a run, labelled, and their summary."""

import itertools
import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mcmc_engine import diagnostics
from mcmc_engine.errors import InputError, suggestion
from mcmc_engine.storage.reader import RunFile
from mcmc_engine.variables import Variable
from mcmc_engine.verdict import Verdict, judge

if TYPE_CHECKING:
    import xarray

    from mcmc_engine.models.base import Model

_NUMBERS_AT_ONCE = 1_000_000


def open_trace(path: str | os.PathLike[str]) -> "Trace":
    """The draws committed so far, of a run that is finished, stopped or still going."""
    return Trace(RunFile(Path(path)))


class Trace:
    """trace["abundance"] is an xarray.DataArray of shape (chain, draw, ...), read when asked for."""

    def __init__(self, run_file: RunFile, model: "Model | None" = None) -> None:
        self._file = run_file
        self._summaries: dict[str, pd.DataFrame] = {}
        if model is not None:
            self._model = model

    @property
    def path(self) -> Path:
        return self._file.path

    @property
    def config(self) -> dict[str, Any]:
        """The run's config, with every default filled in."""
        return self._file.config

    @property
    def variables(self) -> list[str]:
        return [name for name, variable in self._file.variables.items() if variable.group != "sample_stats"]

    @cached_property
    def _model(self) -> "Model":
        from mcmc_engine.models.base import build_model

        return build_model(self._file.study())

    def __repr__(self) -> str:
        size = f"{len(self._file.checkpoints)} chains × {self._file.draws} draws"
        return f"<Trace of {self.config['model']} in {self.path}: {size} of {', '.join(self.variables)}>"

    def __iter__(self) -> Iterator[str]:
        return iter(self.variables)

    def __contains__(self, name: object) -> bool:
        return name in self._file.variables

    def _variable(self, name: str) -> Variable:
        if name not in self:
            raise InputError(
                f'{self.path}: there is no variable "{name}". {suggestion(name, self.variables)}'
            )
        return self._file.variables[name]

    def __getitem__(self, name: str) -> "xarray.DataArray":
        import xarray

        variable = self._variable(name)
        values, stride = self._file.read(name), self._file.field_stride if variable.group == "fields" else 1
        axes = {
            "chain": np.arange(len(values)),
            "draw": np.arange(values.shape[1]) * stride,
            **variable.dimensions,
        }
        return xarray.DataArray(values, axes, list(axes), name, {"description": variable.description})

    def summary(self, variables: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Mean, sd, quantiles, MCSE, ESS and R-hat of the named variables, or of the headline ones."""
        if variables is None:
            variables = [name for name in self.variables if self._variable(name).headline]
        names = [variables] if isinstance(variables, str) else variables
        if not self._file.draws:
            raise InputError(
                f"{self.path}: there are no draws yet. Wait, or continue it with `mcmc-engine resume`."
            )
        for name in names:
            if name not in self._summaries:
                self._summaries[name] = self._summarise(self._variable(name))
        return pd.concat([self._summaries[name] for name in names])

    def _summarise(self, variable: Variable) -> pd.DataFrame:
        entries = itertools.product(*variable.dimensions.values())
        index = [f"{variable.name}[{', '.join(entry)}]" if entry else variable.name for entry in entries]
        tables = [np.empty((0, len(diagnostics.COLUMNS)))]
        length = variable.shape[0] if variable.shape else 1
        per_entry = (
            len(self._file.checkpoints) * self._file.draws_of(variable) * variable.size // max(length, 1)
        )
        step = max(1, _NUMBERS_AT_ONCE // max(per_entry, 1))
        for first in range(0, length, step):
            draws = self._file.read(
                variable.name, entries=slice(first, first + step) if variable.shape else None
            )
            by_quantity = np.moveaxis(draws.reshape(*draws.shape[:2], -1), 2, 0)
            tables.append(diagnostics.summarise(np.ascontiguousarray(by_quantity, float)))
        return pd.DataFrame(np.vstack(tables), index, diagnostics.COLUMNS)

    def verdict(self) -> Verdict:
        """Whether to trust the run and, if not, what to do."""
        return judge(self)

    def to_arviz(self) -> Any:
        """The posterior, sample statistics and data, as the installed ArviZ holds them."""
        import xarray

        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz() needs ArviZ: install the extra, mcmc-engine[arviz].") from None
        groups = {"observed_data": xarray.Dataset(self._file.observed())}
        for group in ("posterior", "sample_stats", "fields"):
            found = {name: self[name] for name, v in self._file.variables.items() if v.group == group}
            if "diverging" in found:
                found["diverging"] = found["diverging"].astype(bool)
            if found:
                groups[group] = xarray.Dataset(found)
        return (
            arviz.InferenceData(**groups)
            if arviz.__version__.startswith("0.")
            else xarray.DataTree.from_dict(groups)
        )
