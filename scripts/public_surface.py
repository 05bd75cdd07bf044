"""List the public surface, a promise a line. With --write, add its new lines to the pinned list.

A line of the pinned list is never removed or changed, since programs and configs rely on it.
"""

import argparse
import inspect
import re
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import click
import msgspec
from validation.calibrate import study_names

import mcmc_engine
from mcmc_engine import toolkit
from mcmc_engine.analysis import diagnostics
from mcmc_engine.analysis.comparison import Comparison
from mcmc_engine.analysis.likelihood_fits import AveragedFits, LikelihoodFit
from mcmc_engine.analysis.plots import Plots
from mcmc_engine.analysis.simulation import SimulatedData
from mcmc_engine.analysis.verdict import Verdict
from mcmc_engine.cli import commands
from mcmc_engine.inputs.json_schema import config_schema
from mcmc_engine.inputs.priors import ARGUMENTS
from mcmc_engine.inputs.records import table_specs
from mcmc_engine.models.loading import build_model, load_study
from mcmc_engine.models.registry import built_in_names, find_model

ROOT = Path(__file__).resolve().parents[1]
PINNED = ROOT / "tests/promises/public_surface.txt"
# Users are handed these, and never make them.
_RESULTS = (mcmc_engine.Trace, Plots, Verdict, Comparison, SimulatedData, LikelihoodFit, AveragedFits)
# Hooks for the built-in models, which docs/own-model.md does not offer.
_INTERNAL = re.compile(
    r"(Density)?Model\.(confounded|declared_rates|draw_prior|effort|field_stride|for_likelihood|for_search|"
    r"forecast_length|impossible_data|informed_by|predicted_abundance|quantity_of|resolved_config|"
    r"sample_size|spellings|tables_for|totals)\b|"
    r".*\.(Kernels|Replicate|TableSpec) \d+: (may_estimate|exchange|completion|source|has_residuals|reader)"
)


def _arguments(name: str, function: Callable[..., Any]) -> Iterator[str]:
    yield name
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.name != "self":
            where = "keyword" if argument.kind is argument.KEYWORD_ONLY else place
            has_default = isinstance(argument.default, str | int | float | tuple | None)
            yield f"{name} {where}: {argument.name}" + (f" = {argument.default!r}" if has_default else "")


def _members(kind: type) -> Iterator[str]:
    bases = [base for base in kind.__mro__ if base.__module__.startswith("mcmc_engine")]
    for name in {name for base in bases for name in (*inspect.get_annotations(base), *vars(base))}:
        if not name.startswith("_"):
            member, title = inspect.getattr_static(kind, name, None), f"{kind.__name__}.{name}"
            yield from _arguments(title, member) if inspect.isfunction(member) else [title]


def _python() -> Iterator[str]:
    for module in (mcmc_engine, toolkit):
        for name in module.__all__:
            member, title = getattr(module, name), f"{module.__name__}.{name}"
            is_called = callable(member) and member not in (
                *_RESULTS,
                mcmc_engine.InputError,
                toolkit.Section,
            )
            yield from _arguments(title, getattr(member, "py_func", member)) if is_called else [title]
    for kind in (*_RESULTS, toolkit.Model, toolkit.DensityModel):
        yield from _members(kind)
    yield from (f"summary column {name}" for name in diagnostics.COLUMNS)


def _command_line() -> Iterator[str]:
    for name, command in commands.commands.items():
        yield f"mcmc-engine {name}"
        for place, argument in enumerate(command.params):
            words = argument.opts if isinstance(argument, click.Option) else [f"{place}: {argument.name}"]
            yield from (f"mcmc-engine {name} {word}" for word in words)


def _keys(path: str, schema: dict[str, Any]) -> Iterator[str]:
    for key, inner in schema.get("properties", {}).items():
        yield f"{path}.{key}"
        yield from _keys(f"{path}.{key}", inner)
    yield from (f"{path} = {value}" for value in schema.get("enum", []))
    for inner in schema.get("anyOf", []):
        yield from _keys(path, inner)


def _configs() -> Iterator[str]:
    models = list(map(find_model, built_in_names()))
    schema = config_schema(models)
    yield from _keys("config", schema)
    yield from _keys("config.data.TABLE", schema["definitions"]["table"])
    yield from (f"prior {name}({', '.join(words)})" for name, words in ARGUMENTS.items())
    for model, branch in zip(models, schema["allOf"]):
        yield from _keys(model.name, branch["then"])
        for table, spec in table_specs(model.tables).items():
            yield from (
                f"{model.name}.data.{table} column {name}" for name in (*spec.columns, *spec.optional_columns)
            )
        for field in msgspec.structs.fields(model.Options):
            if field.default is not msgspec.NODEFAULT:
                yield f"{model.name}.options.{field.name} default {field.default}"


def _variables() -> Iterator[str]:
    """Those of the shipped examples, and of the calibration's studies, which cover each main option."""
    studies = [import_module(f"calibrations.{family}").CONFIGS[name]() for family, name in study_names()]
    for config in [*(ROOT / "configs").rglob("*.yaml"), *studies]:
        model = build_model(load_study(config))
        for variable in (*(each.variable for each in model.parameters.all.values()), *model.variables):
            yield f"{model.name} yields {variable.name}({', '.join(variable.dimensions)})"


def public_surface() -> set[str]:
    return {
        line
        for line in {*_python(), *_command_line(), *_configs(), *_variables()}
        if not _INTERNAL.match(line)
    }


def pinned_surface() -> set[str]:
    return set(PINNED.read_text(encoding="utf-8").splitlines())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    if parser.parse_args().write:
        PINNED.write_text("\n".join(sorted(pinned_surface() | public_surface())) + "\n", encoding="utf-8")
    else:
        print(*sorted(public_surface()), sep="\n")
