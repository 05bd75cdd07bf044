"""`check`: every problem of a config at once, or what was understood of it. Nothing is compiled.

A model stops at its first problem. So each one found is noted and got round, by patching the cell or
leaving out the key, and the model is built again.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import msgspec
import numpy as np

from mcmc_engine.account import account_of
from mcmc_engine.errors import InputError, Problems, listed
from mcmc_engine.inputs.config import Config, ConfigLike
from mcmc_engine.inputs.formula import FormulaError, parse_formula
from mcmc_engine.inputs.loading import Sources
from mcmc_engine.inputs.priors import PriorError, parse_prior
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Table
from mcmc_engine.models.base import Model
from mcmc_engine.models.loading import build_model, load_config, require_plausible_counts
from mcmc_engine.parameter_table import Parameter
from mcmc_engine.parameters import Rate
from mcmc_engine.storage.capacity import require_capacity

_HYPERPARAMETER = re.compile(r"[(,]\s*[A-Za-z]\w*\s*[,)]")  # which only a model can make sense of
_MOST_ROUNDS = 25
_MOST_ENTRIES = 30
_LONGEST_OPTION = 120  # characters; a model describes a longer one in its own words


def check_model(config: ConfigLike, settings: Mapping[str, Any] | None = None) -> Model:
    """The config's model, or an InputError with all the problems that could be found."""
    problems = Problems()
    checked, ignored = _checked_config(config, settings, problems)
    # Building leaves faulty keys out of the config, so their syntax is looked at first.
    syntax = _syntax_errors(checked)
    with problems.noting():
        tables = Sources(checked).tables()
        if any(key.partition(".")[0] in ("options", "data") or "." not in key for key in ignored):
            with _if_any(problems, f"With {listed(ignored)} left out, these follow too:") as following:
                model = _checked_model(checked, tables, following)
        else:
            model = _checked_model(checked, tables, problems)
        if model:
            require_capacity(model, checked.output)
            require_plausible_counts(model)
    # A model that took every key may know syntax of its own.
    if problems:
        for error in syntax:
            problems.add(error)
    problems.raise_any()
    assert model is not None
    return model


@contextmanager
def _if_any(problems: Problems, heading: str) -> Iterator[Problems]:
    following = Problems()
    yield following
    try:
        following.raise_any()
    except InputError as error:
        problems.add(InputError(heading, *error.problems))


def _checked_config(
    config: ConfigLike, settings: Mapping[str, Any] | None, problems: Problems
) -> tuple[Config, list[str]]:
    try:
        return load_config(config, settings), []
    except InputError as error:
        if not error.keys or {"model", "data"} & set(error.keys):
            raise
        problems.add(error)
        with problems.noting():
            return load_config(config, settings, without=error.keys), error.keys
        problems.raise_any()
        raise


def _syntax_errors(config: Config) -> list[InputError]:
    """What needs no table, so that it is reported even if one cannot be read."""
    errors = []
    for rate, text in config.formulas.items():
        try:
            parse_formula(text)
        except FormulaError as fault:
            errors.append(config.origin.error(f"formulas.{rate}", str(fault)))
    for name in (f"{rate}_{suffix}" for rate in config.model.formulas for suffix in ("coef", "sd")):
        given = config.priors.get(name) or []
        if isinstance(given, dict):
            given = list(given.values())
        for text in given if isinstance(given, list) else [given]:
            try:
                if not _HYPERPARAMETER.search(str(text)):
                    parse_prior(text)
            except PriorError as fault:
                errors.append(config.origin.error(f"priors.{name}", str(fault)))
    return errors


def _checked_model(config: Config, tables: dict[str, Table], problems: Problems) -> Model | None:
    seen = set()
    for _ in range(_MOST_ROUNDS):
        try:
            return build_model(Study(config, tables))
        except InputError as error:
            if str(error) in seen:
                break
            seen.add(str(error))
            problems.add(error)
            for patch in error.patches:
                tables = {name: patch(table) for name, table in tables.items()}
            for key in error.keys:
                _leave_out(config, key)
            if not all(map(len, tables.values())) or not (error.patches or error.keys):
                break
    return None


def _leave_out(config: Config, key: str) -> None:
    section, _, name = key.partition(".")
    if section == "priors":
        config.priors.pop(name, None)
    elif section == "formulas":
        config.formulas.pop(name, None)
        # Its priors were written for the terms that are now gone.
        for suffix in ("coef", "sd"):
            config.priors.pop(f"{name}_{suffix}", None)


def understood(model: Model) -> list[str]:
    config, parameters = model.study.config, model.parameters
    options = [
        f"{key}: {value}"
        for key, value in msgspec.to_builtins(model.options).items()
        if value not in (None, [], {}) and len(str(value)) <= _LONGEST_OPTION
    ]
    lines = [f"Model: {model.name}" + (f" ({', '.join(options)})" if options else "")]
    lines += [f"  {fact}" for fact in model.describe()]
    lines += ["", "Tables"]
    for name, table in model.study.tables.items():
        lines.append(f"  {name}: {table.source}, {len(table):,} rows of {listed(table.columns, 12)}")
        lines += [f"    {note}" for note in account_of(table)]
    described = set()
    for rate in parameters.rates.values():
        lines += ["", f"{rate.name} {rate.design.formula.text.strip()}  ({rate.link} link)"]
        lines += [f"  {fact}" for fact in _covariates(rate)]
        spreads = {each.name: each for term in rate.terms for each in term.hyperparameters}
        for parameter in (rate.coefficients, *spreads.values()):
            lines += _priors(parameter)
            described.add(parameter.name)
    others = [line for p in parameters.all.values() if p.name not in described for line in _priors(p)]
    if others:
        lines += ["", "Other priors", *others]
    sampling = config.sampling
    lines += [
        "",
        f"{sampling.chains} chains of {sampling.warmup:,} warm-up and {sampling.draws:,} draws, into "
        f"{config.output}",
    ]
    lines += [f"Note: {note}" for note in [*model.notes(), *model.study.notes]]
    lines += [f"Warning: {caution}" for caution in model.study.cautions]
    return [*lines, "No errors found."]


def _covariates(rate: Rate) -> Iterator[str]:
    design = rate.design
    for name, column in design.columns.items():
        labels = column.labels.take(np.flatnonzero(design.frame.needed))
        if design.kind(name) == "number" and labels.codes.size:
            yield f"{name}: number, from {labels.numbers().min():.6g} to {labels.numbers().max():.6g}"
        elif design.kind(name) == "date":
            dates = labels.sorted().levels
            yield f"{name}: date, from {dates[0]} to {dates[-1]}"
    for text, levels in design.factors.items():
        has_own = not levels or any(f"{text}[{levels[0]}]" == name for name in design.names)
        baseline = "no baseline" if has_own else f'baseline "{levels[0]}"'
        yield f"{text}: factor of {len(levels):,} levels ({listed(levels)}), {baseline}"
    for term in rate.terms:
        yield from term.describe()


def _priors(parameter: Parameter) -> list[str]:
    lines = [
        f"  {entry} ~ {prior.text}" for entry, prior in zip(parameter.variable.entries(), parameter.priors)
    ]
    if len(lines) > _MOST_ENTRIES:
        lines[_MOST_ENTRIES:] = [f"  ... and {len(lines) - _MOST_ENTRIES:,} more of {parameter.name}"]
    return lines
