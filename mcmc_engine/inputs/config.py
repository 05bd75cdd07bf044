"""A config: loaded from YAML or a dict, and checked against what its model takes."""

import itertools
import os
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mcmc_engine.errors import InputError, Problems, suggestion
from mcmc_engine.inputs.document import MAX_CHARACTERS, MAX_DEPTH, MAX_VALUES, parse_yaml
from mcmc_engine.inputs.encoding import decode, read_bytes
from mcmc_engine.inputs.model_lookup import Registry
from mcmc_engine.inputs.records import table_specs
from mcmc_engine.inputs.schema import Sampling, check_section
from mcmc_engine.inputs.table import TableSpec

ConfigLike = str | os.PathLike[str] | Mapping[str, Any]

_SECTIONS = ("data", "formulas", "options", "priors", "sampling")
_KEYS = ("model", *_SECTIONS, "output")
_DEFAULT_GROWTH = 32  # target_ess may lengthen a run this many times


@dataclass
class Origin:
    """Where a config came from: for messages, and for the paths in it."""

    name: str = "the config"
    folder: Path = Path()
    lines: dict[str, int] = field(default_factory=dict)
    is_run_file: bool = False

    def path(self, written: str) -> Path:
        return self.folder / (os.path.expanduser(written) if written.startswith("~/") else written)

    def error(self, key: str, message: str) -> InputError:
        nearest = key
        while nearest and nearest not in self.lines:
            nearest = nearest.rpartition(".")[0]
        line = f", line {self.lines[nearest]}" if nearest else ""
        error = InputError(f"{self.name}{line}, {key}: {message}")
        error.keys.append(key)
        return error


@dataclass
class Config:
    model: Any  # the class that the registry found
    data: dict[str, Any]
    formulas: dict[str, str]
    options: Any
    priors: dict[str, Any]
    sampling: Sampling
    output: Path
    origin: Origin
    seed_given: bool = True  # else it was drawn at random

    @property
    def tables(self) -> dict[str, TableSpec]:
        """What the model asks of each table, under these options."""
        return table_specs(self.model.tables_for(self.options))


def read_document(given: ConfigLike, unnamed: Origin) -> tuple[Any, Origin]:
    """What a YAML file or a dict holds, and where it came from. A dict has the origin `unnamed`."""
    if isinstance(given, Mapping):
        return _plain(given), unnamed
    path = Path(given)
    text = decode(read_bytes(path, "config", 5 * MAX_CHARACTERS), str(path))
    document, lines = parse_yaml(text, str(path))
    return document, Origin(str(path), path.parent, lines)


def read_config(
    config: ConfigLike,
    registry: Registry,
    settings: Mapping[str, Any] | None = None,
    without: Iterable[str] = (),
) -> Config:
    """settings override dotted keys, such as {"sampling.draws": 4000}; those in `without` are ignored."""
    document, origin = read_document(config, Origin())
    default_output = None if isinstance(config, Mapping) else f"{Path(config).stem}.h5"
    if not isinstance(document, dict):
        raise InputError(
            f'{origin.name}: this is not a config. It should start with a line like "model: nmixture".'
        )
    for key, value in (settings or {}).items():
        _override(document, key, _plain(value), origin)
    for key in without:
        section, _, rest = key.partition(".")
        if rest and isinstance(document.get(section), dict):
            document[section].pop(rest, None)
        else:
            document.pop(key, None)
    return check_config(document, registry, origin, default_output)


def _plain(document: Any) -> Any:
    """A copy made of dicts, lists and Python's own numbers. DataFrames pass through."""
    values = itertools.count()

    def copied(value: Any, depth: int) -> Any:
        if depth > MAX_DEPTH or next(values) > MAX_VALUES:
            raise InputError(
                f"the config: it may have {MAX_DEPTH} levels and {MAX_VALUES:,} values. Simplify it."
            )
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, Mapping):
            return {str(key): copied(item, depth + 1) for key, item in value.items()}
        if isinstance(value, list | tuple | range):
            return [copied(item, depth + 1) for item in value]
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    return copied(document, 0)


def _override(document: dict[str, Any], key: str, value: Any, origin: Origin) -> None:
    *parents, last = key.split(".")
    for parent in parents:
        if document.get(parent) is None:
            document[parent] = {}
        elif parents[:2] == ["data", parent] and not isinstance(document[parent], dict):
            document[parent] = {"path": document[parent]}
        document = document[parent]
        if not isinstance(document, dict):
            raise origin.error(key, f'"{parent}" holds no keys. Set it as a whole.')
    document[last] = value
    origin.lines.pop(key, None)


def check_config(
    document: dict[str, Any], registry: Registry, origin: Origin, default_output: str | None = None
) -> Config:
    problems, sections = Problems(), {}
    for key in document:
        if key not in _KEYS:
            problems.add(origin.error(key, f"there is no such key. {_cure_for_stray(key)}"))
    for key in _SECTIONS:
        sections[key] = {} if document.get(key) is None else document[key]
        if not isinstance(sections[key], dict):
            problems.add(
                origin.error(key, 'this must hold keys. Put each on an indented line, as "key: value".')
            )
            sections[key] = {}
    name = document.get("model")
    model = registry.find(name) if isinstance(name, str) else None
    if model is None:
        cure = suggestion(str(name), registry.names())
        own = "A model of your own must be registered or installed first."
        said = f"this key is needed. {cure}" if name is None else f'there is no model "{name}". {cure} {own}'
        problems.add(origin.error("model", said))
        problems.raise_any()
    assert model is not None
    with problems.noting():
        _check_tables(sections["data"], model, origin)
    with problems.noting():
        _check_formulas(sections["formulas"], sections["options"], model, origin)
    with problems.noting():
        given = {
            key: _respell(value, model.spellings.get(key, {})) for key, value in sections["options"].items()
        }
        options = check_section(given, model.Options, lambda key, text: origin.error(f"options.{key}", text))
    with problems.noting():
        sampling = _check_sampling(sections["sampling"], origin)
    output = document.get("output")
    if output is None:
        output = default_output or f"{name}.h5"
    if not isinstance(output, str) or not Path(output).name or "\0" in output:
        problems.add(origin.error("output", "this must be a file name, such as birds.h5."))
    problems.raise_any()
    formulas = {rate: text for rate, text in sections["formulas"].items() if text is not None}
    data = {table: source for table, source in sections["data"].items() if source is not None}
    seed_given = sampling.seed is not None
    if not seed_given:
        sampling.seed = secrets.randbelow(2**31)
    return Config(
        model, data, formulas, options, sections["priors"], sampling, origin.path(output), origin, seed_given
    )


def _cure_for_stray(key: str) -> str:
    return 'Indent it under "sampling".' if key in Sampling.__struct_fields__ else suggestion(key, _KEYS)


def _respell(value: Any, spellings: dict[str, str]) -> Any:
    return spellings.get(value, value) if isinstance(value, str) else value


def _check_tables(data: dict[str, Any], model: Any, origin: Origin) -> None:
    problems, specs = Problems(), table_specs(model.tables)
    for name in data:
        if name not in specs:
            problems.add(
                origin.error(f"data.{name}", f"{model.name} takes no such table. {suggestion(name, specs)}")
            )
    for name, spec in specs.items():
        if spec.required and data.get(name) is None:
            problems.add(
                origin.error("data", f'{model.name} needs the table "{name}". Add "{name}: {name}.csv" here.')
            )
    problems.raise_any()


def _check_formulas(formulas: dict[str, Any], options: dict[str, Any], model: Any, origin: Origin) -> None:
    problems, rates = Problems(), [*model.formulas, *model.declared_rates(options)]
    for rate, text in formulas.items():
        if rate not in rates:
            cure = suggestion(rate, rates)
            problems.add(origin.error(f"formulas.{rate}", f"{model.name} has no such rate. {cure}"))
        elif not isinstance(text, str | None):
            problems.add(origin.error(f"formulas.{rate}", 'a formula starts with "~", as in ~ 1 or ~ wind.'))
    problems.raise_any()


def _check_sampling(given: dict[str, Any], origin: Origin) -> Sampling:
    sampling = check_section(given, Sampling, lambda key, text: origin.error(f"sampling.{key}", text))
    if sampling.target_ess is not None and sampling.max_draws is None:
        sampling.max_draws = min(_DEFAULT_GROWTH * sampling.draws, 100_000_000)
    return sampling
