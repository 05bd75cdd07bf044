"""List the public surface, a promise a line. With --write, add its new lines to the pinned list.

A line of the pinned list is never removed or changed, since programs and configs rely on it.
"""

import argparse
import dataclasses
import inspect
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
from mcmc_engine.analysis.life_cycle.scenarios import Scenarios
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
_RESULTS = (
    mcmc_engine.Trace,
    Plots,
    Verdict,
    Comparison,
    SimulatedData,
    LikelihoodFit,
    AveragedFits,
    Scenarios,
)
# A class that users subclass promises the members that docs/own-model.md offers. The engine has others.
_MODEL = (
    *("name", "title", "citation", "tables", "formulas", "Options", "has_gradient", "kernels", "symmetries"),
    *("simulate", "units", "pointwise", "replicate", "pictures", "describe", "notes", "warnings"),
)
_OFFERED = {
    toolkit.Model: _MODEL,
    toolkit.DensityModel: (*_MODEL, "priors", "log_likelihood"),
    toolkit.Stage: ("detail", "formulas", "check", "declare", "bind", "chances"),
}


def _arguments(name: str, function: Callable[..., Any]) -> Iterator[str]:
    yield name
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        is_keyword = argument.kind is argument.KEYWORD_ONLY
        # The toolkit's records keep the fields of the built-in models behind KW_ONLY.
        if argument.name == "self" or (is_keyword and dataclasses.is_dataclass(function)):
            continue
        line = f"{name} {'keyword' if is_keyword else place}: {argument.name}"
        has_default = isinstance(argument.default, str | int | float | tuple | None)
        yield f"{line} = {argument.default!r}" if has_default else line


def _members(kind: type) -> Iterator[str]:
    bases = [base for base in kind.__mro__ if base.__module__.startswith("mcmc_engine")]
    for name in {name for base in bases for name in (*inspect.get_annotations(base), *vars(base))}:
        if not name.startswith("_") and (kind not in _OFFERED or name in _OFFERED[kind]):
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
    for kind in (*_RESULTS, *_OFFERED):
        yield from _members(kind)
    yield from (f"summary column {name}" for name in diagnostics.COLUMNS)


def _command_line() -> Iterator[str]:
    yield from (f"mcmc-engine {word}" for option in commands.params for word in option.opts)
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
    return {*_python(), *_command_line(), *_configs(), *_variables()}


def pinned_surface() -> set[str]:
    return set(PINNED.read_text(encoding="utf-8").splitlines())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    if parser.parse_args().write:
        PINNED.write_text("\n".join(sorted(pinned_surface() | public_surface())) + "\n", encoding="utf-8")
    else:
        print(*sorted(public_surface()), sep="\n")
