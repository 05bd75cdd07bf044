"""The draws of a run, labelled, with their summary. The other analyses are imported when they are called."""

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

    from mcmc_engine.analysis.goodness import Checks
    from mcmc_engine.analysis.plots import Plots
    from mcmc_engine.analysis.prediction import NewRows
    from mcmc_engine.models.base import Model

CHECK_DRAWS = 1000
_NUMBERS_AT_ONCE = 500_000


def open_trace(path: str | os.PathLike[str]) -> "Trace":
    """The draws committed so far, of a run that is finished, stopped or still going."""
    return Trace(RunFile(Path(path)))


class Trace:
    """trace["abundance"] is an xarray.DataArray of shape (chain, draw, ...), read when asked for."""

    def __init__(self, run_file: RunFile, model: "Model | None" = None) -> None:
        self._file = run_file
        self._summaries: dict[str, pd.DataFrame] = {}
        self._checked: dict[int, Checks] = {}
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

    @property
    def _chains(self) -> int:
        return len(self._file.checkpoints)

    @cached_property
    def _model(self) -> "Model":
        from mcmc_engine.models.base import build_model

        return build_model(self._file.study())

    def __repr__(self) -> str:
        size = f"{self._chains} chains × {self._file.draws} draws"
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

    def _chosen(self, variables: str | Sequence[str] | None) -> list[str]:
        if not variables:
            return [name for name in self.variables if self._variable(name).headline]
        return [variables] if isinstance(variables, str) else list(dict.fromkeys(variables))

    def _require_draws(self) -> None:
        if not self._file.draws:
            raise InputError(
                f"{self.path}: there are no draws yet. Wait, or continue it with `mcmc-engine resume`."
            )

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
        self._require_draws()
        names = self._chosen(variables)
        for name in names:
            if name not in self._summaries:
                self._summaries[name] = self._summarise(self._variable(name))
        return pd.concat([self._summaries[name] for name in names])

    def _summarise(self, variable: Variable) -> pd.DataFrame:
        tables = [np.empty((0, len(diagnostics.COLUMNS)))]
        length = variable.shape[0] if variable.shape else 1
        per_entry = self._chains * self._file.draws_of(variable) * variable.size // max(length, 1)
        step = max(1, _NUMBERS_AT_ONCE // max(per_entry, 1))
        for first in range(0, length, step):
            draws = self._file.read(
                variable.name, entries=slice(first, first + step) if variable.shape else None
            )
            by_quantity = np.moveaxis(draws.reshape(*draws.shape[:2], -1), 2, 0)
            tables.append(diagnostics.summarise(np.ascontiguousarray(by_quantity, float)))
        return pd.DataFrame(np.vstack(tables), variable.entries(), diagnostics.COLUMNS)

    def verdict(self) -> Verdict:
        """Whether to trust the run and, if not, what to do."""
        return judge(self)

    def predict(
        self,
        new: "NewRows",
        rate: str | None = None,
        *,
        random: str = "fitted",
        level: float = 0.95,
        draws: bool = False,
    ) -> Any:
        """A rate at the covariates of a file, DataFrame or dict; by default, each rate that they cover.

        random is "fitted" (a level's own effect, or a fresh one for a new level), "zero" or "average".
        The result is a DataFrame, or with draws=True a DataArray of shape (chain, draw, row).
        """
        from mcmc_engine.analysis.prediction import predict

        return predict(self, new, rate, random, level, draws)

    def derive(
        self,
        variable: str,
        *,
        by: str | Sequence[str] = (),
        sum_over: str | Sequence[str] = (),
        per: str | None = None,
        between: Sequence[Any] | None = None,
        along: str | None = None,
        trend: bool = False,
        level: float = 0.95,
        draws: bool = False,
    ) -> Any:
        """Totals `by` a column, densities `per` another, a change `between` two labels, or a trend.

        The result is a DataFrame, or with draws=True a Dataset with a variable for each quantity.
        """
        from mcmc_engine.analysis.derived import derive

        quantities = derive(self, variable, by, sum_over, per, between, along, trend)
        return quantities.dataset() if draws else quantities.table(level)

    def _checks(self, draws: int = CHECK_DRAWS) -> "Checks":
        from mcmc_engine.analysis.goodness import Checks

        if draws not in self._checked:
            self._checked[draws] = Checks(self, draws)
        return self._checked[draws]

    def goodness_of_fit(self, draws: int = CHECK_DRAWS) -> pd.DataFrame:
        """The model's posterior predictive checks, each with its Bayesian p-value."""
        return self._checks(draws).table()

    def residuals(self, draws: int = CHECK_DRAWS) -> pd.DataFrame:
        """Pearson and quantile residuals of each observation in each check."""
        return self._checks(draws).residuals()

    @cached_property
    def plot(self) -> "Plots":
        """The report's pictures, as calls that return matplotlib axes: trace.plot.effect("detection")."""
        from mcmc_engine.analysis.plots import Plots

        return Plots(self)

    def report(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        title: str | None = None,
        derived: Sequence[pd.DataFrame] = (),
        overwrite: bool = False,
    ) -> Path:
        """Write one self-contained HTML page, by default beside the run. derived: results of `derive`."""
        from mcmc_engine.analysis.report import write_report

        return write_report(self, Path(path or self.path.with_suffix(".html")), title, derived, overwrite)

    def export(
        self,
        path: str | os.PathLike[str],
        variables: str | Sequence[str] | None = None,
        *,
        summary: bool = False,
        overwrite: bool = False,
    ) -> Path:
        """Write draws to a tidy .csv (by default the headline variables) or a netCDF .nc (by default all)."""
        from mcmc_engine.analysis.exporting import export

        return export(self, Path(path), variables, summary, overwrite)

    def to_arviz(self) -> Any:
        """The posterior, sample statistics and data, as the installed ArviZ holds them."""
        import xarray

        from mcmc_engine.analysis.exporting import datasets

        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz() needs ArviZ: install the extra, mcmc-engine[arviz].") from None
        groups = datasets(self, self.variables)
        is_legacy = arviz.__version__.startswith("0.")
        return arviz.InferenceData(**groups) if is_legacy else xarray.DataTree.from_dict(groups)
