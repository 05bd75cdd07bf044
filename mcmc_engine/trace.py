"""The draws of a run, labelled, with their summary. The other analyses are imported when they are called."""

import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from mcmc_engine.analysis import notebook
from mcmc_engine.analysis.goodness import CHECK_DRAWS, Checks
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.sensitivity import prior_sensitivity
from mcmc_engine.analysis.verdict import Verdict, judge
from mcmc_engine.errors import warn_of
from mcmc_engine.models.base import Model
from mcmc_engine.storage.reader import RunFile

if TYPE_CHECKING:
    import xarray

    from mcmc_engine.analysis.life_cycle.actions import ScenariosLike
    from mcmc_engine.analysis.life_cycle.scenarios import Scenarios
    from mcmc_engine.analysis.plots import Plots
    from mcmc_engine.analysis.prediction import NewRows


def open_trace(path: str | os.PathLike[str]) -> "Trace":
    """Open a run file, and see the draws saved so far. The run may be finished, stopped or still going."""
    return Trace(RunFile(Path(path)))


class Trace:
    """A run's draws, and all that can be computed from them. `run`, `resume` and `open_trace` return one.

    `trace["abundance"]` reads that variable, as an `xarray.DataArray` of shape (chain, draw, ...). In the
    methods, `level` is the probability that an interval holds, and a result is a DataFrame unless it says
    otherwise.
    """

    def __init__(self, run_file: RunFile, model: Model | None = None) -> None:
        self._posterior = Posterior(run_file, model)
        self._posterior.for_models = self

    @property
    def path(self) -> Path:
        """The run file."""
        return self._posterior.path

    @property
    def config(self) -> dict[str, Any]:
        """The run's config, with every default filled in."""
        return self._posterior.config

    @property
    def variables(self) -> list[str]:
        """The names of all that the run stores."""
        return list(self._posterior.variables)

    def __repr__(self) -> str:
        size = f"{self._posterior.chains} chains × {self._posterior.file.draws} draws"
        return f"<Trace of {self.config['model']} in {self.path}: {size} of {', '.join(self.variables)}>"

    def _repr_html_(self) -> str:
        size = f"{self._posterior.chains} chains × {self._posterior.file.draws:,} draws"
        pieces = [notebook.paragraph(f"{self.config['model']} in {self.path}: {size}")]
        if self._posterior.file.draws:
            pieces.append(notebook.estimates(self.summary()))
        others = [name for name in self.variables if not self._posterior.variable(name).headline]
        if others:
            pieces.append(notebook.paragraph(f"Also stored: {', '.join(others)}."))
        return notebook.block(*pieces, self.verdict()._repr_html_())

    def __iter__(self) -> Iterator[str]:
        return iter(self.variables)

    def __contains__(self, name: object) -> bool:
        return name in self._posterior

    def __getitem__(self, name: str) -> "xarray.DataArray":
        return self._posterior[name]

    def summary(self, variables: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Mean, sd, quantiles, MCSE, ESS and R-hat of the named variables, or of the headline ones."""
        return self._posterior.summary(variables)

    def verdict(self) -> Verdict:
        """Whether to trust the run and, if not, what to do."""
        return judge(self._posterior)

    def predict(
        self,
        new: "NewRows",
        rate: str | None = None,
        *,
        random: str = "fitted",
        level: float = 0.95,
        draws: bool = False,
    ) -> Any:
        """A rate at the covariates in `new`, a file, DataFrame or dict. By default, all that they cover.

        `random` says how to treat random terms. "fitted" uses a level's own effect, or a fresh one for a new
        level. "zero" leaves them out, and "average" averages over them. With `draws=True` the result is a
        DataArray of shape (chain, draw, row).
        """
        from mcmc_engine.analysis.prediction import predict

        return predict(self._posterior, new, rate, random, level, draws)

    def total(
        self,
        cells: "NewRows",
        *,
        by: str | Sequence[str] = (),
        per: str | None = None,
        realised: bool = False,
        random: str = "fitted",
        level: float = 0.95,
        draws: bool = False,
    ) -> Any:
        """The animals in a landscape, which `cells` gives as a table with the covariates of abundance.

        There is a row for each value of the columns `by`, and `per` names a column to divide by, such as the
        area. The numbers are expected ones, unless `realised=True`. With `draws=True` the result is a
        Dataset of draws.
        """
        from mcmc_engine.analysis.landscape.request import survey_landscape

        landscape = survey_landscape(self._posterior, cells, by, per, realised, random)
        warn_of(landscape.warnings)
        return landscape.dataset() if draws else landscape.table(level)

    def map(
        self,
        cells: "NewRows",
        path: str | os.PathLike[str] | None = None,
        *,
        per: str | None = None,
        realised: bool = False,
        random: str = "fitted",
        level: float = 0.95,
        overwrite: bool = False,
    ) -> pd.DataFrame:
        """The animals in each cell. A path gets them too: as .png, .pdf, .svg, .tif, .gpkg or .csv."""
        from mcmc_engine.analysis.landscape.request import survey_landscape

        landscape = survey_landscape(
            self._posterior, cells, (), per, realised, random, level, path, overwrite
        )
        warn_of(landscape.warnings)
        return landscape.by_cell()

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
        """Sums, densities, changes and trends of a variable, computed in each draw.

        `by` sums within each value of a column of the tables, and `sum_over` sums over a whole axis. `per`
        divides by the sum of a column. `between` compares two labels, on the axis `along` if several have
        them, and `trend` fits a line through the logarithms. With `draws=True` the result is a Dataset of
        draws, with a variable for each quantity.
        """
        from mcmc_engine.analysis.derived import derive

        quantities = derive(self._posterior, variable, by, sum_over, per, between, along, trend)
        return quantities.dataset() if draws else quantities.table(level)

    def sensitivities(self, *, level: float = 0.95) -> pd.DataFrame:
        """A life cycle's growth rate, stable structure, sensitivities and elasticities, at its mean rates."""
        from mcmc_engine.analysis.life_cycle.sensitivity import sensitivities

        return sensitivities(self._posterior, level)

    def ltre(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each rate's contribution to the variance of a population's realised growth: a transient LTRE."""
        from mcmc_engine.analysis.life_cycle.sensitivity import ltre

        return ltre(self._posterior, level)

    def scenarios(self, actions: "ScenariosLike", *, level: float = 0.95, draws: int = 4000) -> "Scenarios":
        """The future under each action of a YAML file or a dict, as .table, .pairs and .by_year."""
        from mcmc_engine.analysis.life_cycle.scenarios import compare_scenarios

        return compare_scenarios(self._posterior, actions, level, draws)

    def goodness_of_fit(self, draws: int = CHECK_DRAWS) -> pd.DataFrame:
        """The model's posterior predictive checks, each with its Bayesian p-value."""
        return self._posterior.once(Checks, draws).table()

    def prior_sensitivity(self) -> pd.DataFrame:
        """For each headline quantity, the prior that moves it most, and by how many sds as that weakens."""
        return self._posterior.once(prior_sensitivity).table.copy()

    def residuals(self, draws: int = CHECK_DRAWS) -> pd.DataFrame:
        """Pearson and quantile residuals of each observation in each check."""
        return self._posterior.once(Checks, draws).residuals()

    @cached_property
    def plot(self) -> "Plots":
        """The report's pictures, as calls that return matplotlib axes: trace.plot.effect("detection")."""
        from mcmc_engine.analysis.plots import Plots

        return self._posterior.once(Plots)

    def report(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        title: str | None = None,
        derived: Sequence[pd.DataFrame] = (),
        cells: "NewRows | None" = None,
        by: str | Sequence[str] = (),
        scenarios: "ScenariosLike | None" = None,
        overwrite: bool = False,
    ) -> Path:
        """Write one self-contained HTML page, by default beside the run.

        derived holds results of `derive`. cells adds a landscape's map and total, `by` any of its columns.
        scenarios adds a comparison of the actions that `scenarios` takes.
        """
        from mcmc_engine.analysis.report import write_report

        return write_report(
            self._posterior,
            Path(path or self.path.with_suffix(".html")),
            title,
            derived,
            overwrite,
            cells,
            by,
            scenarios,
        )

    def export(
        self,
        path: str | os.PathLike[str],
        variables: str | Sequence[str] | None = None,
        *,
        summary: bool = False,
        overwrite: bool = False,
    ) -> Path:
        """Write draws to a .csv or .npy (by default the headline variables) or a netCDF .nc (all)."""
        from mcmc_engine.analysis.exporting import export

        return export(self._posterior, Path(path), variables, summary, overwrite)

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """The posterior, sample statistics and data, as the installed ArviZ holds them.

        log_likelihood=True adds each unit's, with the states summed out, which `arviz.loo` needs.
        """
        import xarray

        from mcmc_engine.analysis.exporting import datasets, log_likelihood_group

        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz() needs ArviZ: install the extra, mcmc-engine[arviz].") from None
        groups = datasets(self._posterior, self.variables)
        if log_likelihood:
            groups["log_likelihood"] = log_likelihood_group(self._posterior)
        is_legacy = arviz.__version__.startswith("0.")
        return arviz.InferenceData(**groups) if is_legacy else xarray.DataTree.from_dict(groups)


TraceLike = Trace | str | os.PathLike[str]


def posterior_of(run: TraceLike) -> Posterior:
    """The reader behind a Trace, or behind a run file's path."""
    return (run if isinstance(run, Trace) else open_trace(run))._posterior
