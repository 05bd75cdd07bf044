"""Data with a known truth, on the survey design of a config or a run, for planning and for testing."""

import contextlib
import copy
import io
import secrets
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcmc_engine.analysis.draws import Array, JointDraws
from mcmc_engine.analysis.outputs import PathLike, input_files, require_free, write_csv, writing
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.errors import InputError, listed, suggestion
from mcmc_engine.inputs.study import Study
from mcmc_engine.models.base import Model
from mcmc_engine.models.loading import build_model
from mcmc_engine.parameter_table import Parameter
from mcmc_engine.parameters import Rate

_POSTERIOR_DRAWS = 4000


@dataclass(frozen=True)
class SimulatedData:
    """The result of `simulate`.

    - `tables` holds the simulated DataFrames, by name.
    - `truth` has the true values and their source, with its rows named as in a summary.
    - `config` is a dict that fits the tables, as in `mcmc_engine.run(data.config)`.
    - `seed` makes the same data again.
    """

    tables: dict[str, pd.DataFrame]
    truth: pd.DataFrame
    config: dict[str, Any]
    seed: int

    def save(self, folder: PathLike, overwrite: bool = False) -> None:
        """Write each table, truth.csv, and a config.yaml that fits them."""
        from ruamel.yaml import YAML

        folder = Path(folder)
        config_path, *table_paths = paths = _paths(folder, self.tables)
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{folder}: cannot make this folder ({error.strerror}). Choose another."
            ) from None
        for path in paths:
            require_free(path, overwrite)
        for path, table in zip(table_paths, [self.truth, *self.tables.values()]):
            write_csv(table, path, overwrite)
        text = io.StringIO(f"# Simulated with seed {self.seed}. The true values are in truth.csv.\n")
        text.seek(0, io.SEEK_END)
        YAML().dump(self.config | {"data": {name: f"{name}.csv" for name in self.tables}}, text)
        with writing(config_path, overwrite) as partial:
            partial.write_text(text.getvalue(), encoding="utf-8")


def _paths(folder: Path, tables: Iterable[str]) -> list[Path]:
    return [folder / name for name in ("config.yaml", "truth.csv", *(f"{table}.csv" for table in tables))]


class Simulator:
    """The model gives the survey design. It may be the posterior's own."""

    def __init__(self, model: Model, values: Mapping[str, Any] | None, posterior: Posterior | None) -> None:
        self.model, self._posterior = model, posterior
        self._config = _editable_config(model, from_run=model.study.config.origin.is_run_file)
        self._given = {name: _checked(self.model, name, value) for name, value in (values or {}).items()}

    def require_room(self, folder: Path, overwrite: bool) -> None:
        """Not even `overwrite` lets simulated tables replace the real ones that gave the design."""
        study = self.model.study
        if folder.is_dir():
            for path in _paths(folder, study.tables):
                require_free(path, overwrite, input_files(study))

    def data_sets(self, seed: int | None) -> Iterator[SimulatedData]:
        """Each with its own seed, counting up, so that any one can be made again."""
        seed = secrets.randbelow(2**31) if seed is None else seed
        if seed < 0:
            raise InputError(f"seed: {seed} will not do. Give a whole number from 0.")
        draws = JointDraws(self._posterior, _POSTERIOR_DRAWS) if self._posterior else None
        while True:
            rng, fitted = np.random.default_rng(seed), {}
            if self._posterior and draws:
                fitted = _carried_over(self._posterior, self.model, draws[int(rng.integers(len(draws)))][1])
            yield self._data_set(fitted, rng, seed)
            seed += 1

    def _data_set(self, fitted: dict[str, Array], rng: np.random.Generator, seed: int) -> SimulatedData:
        model, given = self.model, self._given
        for term in model.parameters.terms:
            if term.effects and any(parameter.name in given for parameter in term.hyperparameters):
                fitted.pop(term.effects.name, None)
        draw = model.draw_prior(rng, fitted | given)
        unknown = [name for name, value in draw.items() if not np.isfinite(value).all()]
        if unknown:
            raise model.study.error(
                "priors", f"{listed(unknown)} has no proper prior to draw from. Give a value."
            )
        simulation = model.simulate(model.parameters.values_from(draw), rng)
        tables = {name: table.to_frame() for name, table in model.study.tables.items()} | simulation.tables
        truth = draw | simulation.truth
        sources = dict.fromkeys(truth, "simulated")
        sources |= {name: "prior" for name, parameter in model.parameters.all.items() if parameter.priors}
        sources |= dict.fromkeys(fitted, "posterior") | dict.fromkeys(given, "given")
        config = copy.deepcopy(self._config) | {"data": tables}
        return SimulatedData(tables, _truth_table(model, truth, sources), config, seed)


def _editable_config(model: Model, from_run: bool) -> dict[str, Any]:
    """Without default formulas and priors, which would stand in the way of fitting another model."""
    config, study = model.resolved_config(), model.study
    formulas = {rate: text for rate, text in config["formulas"].items() if text != model.formulas.get(rate)}
    priors = dict(study.config.priors)
    if from_run:
        with contextlib.suppress(InputError):  # a model may insist on a prior, and then all are kept
            defaults = build_model(Study(replace(study.config, priors={}), study.tables)).resolved_config()
            priors = {name: text for name, text in priors.items() if text != defaults["priors"].get(name)}
    sampling = {key: value for key, value in config["sampling"].items() if value is not None}
    return config | {"formulas": formulas, "priors": priors, "sampling": sampling}


def _truth_table(model: Model, truth: dict[str, Any], sources: dict[str, str]) -> pd.DataFrame:
    rows = []
    for variable in (*(parameter.variable for parameter in model.parameters.all.values()), *model.variables):
        if variable.name in truth:
            entries = zip(variable.entries(), np.ravel(truth[variable.name]), strict=True)
            rows += [(entry, variable.name, float(value), sources[variable.name]) for entry, value in entries]
    return pd.DataFrame(rows, columns=["name", "variable", "value", "source"])


def _labels(parameter: Parameter) -> list[str]:
    return [
        entry.removeprefix(f"{parameter.name}[").removesuffix("]") for entry in parameter.variable.entries()
    ]


def _checked(model: Model, name: str, value: Any) -> Array:
    """A number for every entry, a list with one for each, or a mapping that names them all."""
    parameters = model.parameters.all
    if name not in parameters:
        raise InputError(f'values: this model has no parameter "{name}". {suggestion(name, parameters)}')
    labels = _labels(parameters[name])
    wanted = InputError(f"values, {name}: give a number for each of: {listed(labels, 30)}.")
    if isinstance(value, Mapping):
        named = {str(key): entry for key, entry in value.items()}
        if named.keys() != set(labels):
            raise wanted
        value = [named[label] for label in labels]
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError):
        raise wanted from None
    if numbers.shape not in ((), (len(labels),)) or not np.isfinite(numbers).all():
        raise wanted
    numbers = np.broadcast_to(numbers, len(labels))
    for number, prior in zip(numbers, parameters[name].priors):
        if not prior.low <= number <= prior.high:
            raise InputError(
                f"values, {name}: {number:g} is outside {prior.low:g} to {prior.high:g}, the range of its "
                f"prior, {prior.text}. Change the value, or the prior."
            )
    return numbers


def _carried_over(posterior: Posterior, model: Model, draw: Mapping[str, Any]) -> dict[str, Array]:
    """A draw of a fit's parameters, for another design. The effects of other levels are left out."""
    fitted = posterior.model
    if fitted.name != model.name or fitted.study.formulas_used != model.study.formulas_used:
        raise InputError(
            f"{posterior.path}: this run has another model or other formulas. Make the config match it."
        )
    carried = {}
    for name, parameter in model.parameters.all.items():
        if name in fitted.parameters.all and _labels(fitted.parameters.all[name]) == _labels(parameter):
            carried[name] = np.ravel(draw[name])
    if fitted is not model:
        for name, rate in model.parameters.rates.items():
            coefficients = np.ravel(draw[rate.coefficients.name])
            carried[rate.coefficients.name] = _recoded(
                posterior, fitted.parameters.rates[name], rate, coefficients
            )
    return carried


def _recoded(posterior: Posterior, fitted: Rate, planned: Rate, coefficients: Array) -> Array:
    """Coefficients that give the fitted response to each covariate, although scale() has new centres."""
    fixed_part = replace(fitted.design, formula=replace(fitted.design.formula, random=[], structures=[]))
    predictor = fixed_part.apply(planned.design.frame).matrix @ coefficients
    if planned.design.names == fitted.design.names and np.allclose(
        planned.design.matrix @ coefficients, predictor
    ):
        return coefficients
    recoded = np.linalg.lstsq(planned.design.matrix, predictor)[0]
    if not np.allclose(planned.design.matrix @ recoded, predictor, atol=1e-6):
        raise InputError(
            f"{posterior.path}: its formula for {fitted.name} cannot give the same curve on the new "
            "covariates, whose centres or knots differ. Write the formula with plain polynomials, and fit "
            "again."
        )
    return recoded
