"""A config: loaded from YAML or a dict, and checked against what its model takes."""

import os
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mcmc_engine.errors import InputError, Problems, suggestion
from mcmc_engine.inputs.document import MAX_CHARACTERS, MAX_DEPTH, parse_yaml
from mcmc_engine.inputs.schema import Sampling, check_section
from mcmc_engine.models import model_class, model_names

if TYPE_CHECKING:
    from mcmc_engine.models.base import Model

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

    def error(self, key: str, message: str) -> InputError:
        nearest = key
        while nearest and nearest not in self.lines:
            nearest = nearest.rpartition(".")[0]
        line = f", line {self.lines[nearest]}" if nearest else ""
        return InputError(f"{self.name}{line}, {key}: {message}")


@dataclass
class Config:
    model: "type[Model]"
    data: dict[str, Any]
    formulas: dict[str, str]
    options: Any
    priors: dict[str, Any]
    sampling: Sampling
    output: Path
    origin: Origin


def load_config(config: ConfigLike, settings: Mapping[str, Any] | None = None) -> Config:
    """settings override dotted keys, such as {"sampling.draws": 4000}."""
    origin, default_output = Origin(), None
    if isinstance(config, Mapping):
        document = _plain(config)
    else:
        path = Path(config)
        document, lines = parse_yaml(_read_text(path), str(path))
        origin, default_output = Origin(str(path), path.parent, lines), f"{path.stem}.h5"
    if not isinstance(document, dict):
        raise InputError(
            f'{origin.name}: this is not a config. It should start with a line like "model: nmixture".'
        )
    for key, value in (settings or {}).items():
        _override(document, key, _plain(value), origin)
    return check_config(document, origin, default_output)


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(4 * MAX_CHARACTERS + 4)
    except OSError as error:
        raise InputError(f"{path}: cannot read this config ({error.strerror}). Check the path.") from None
    try:
        return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _plain(value: Any, depth: int = 0) -> Any:
    """A copy made of dicts, lists and Python's own numbers. DataFrames pass through."""
    if depth > MAX_DEPTH:
        raise InputError(f"the config: it may have {MAX_DEPTH} levels. Simplify it.")
    if isinstance(value, Mapping):
        return {str(key): _plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, depth + 1) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _override(document: dict[str, Any], key: str, value: Any, origin: Origin) -> None:
    *parents, last = key.split(".")
    for parent in parents:
        if document.get(parent) is None:
            document[parent] = {}
        document = document[parent]
        if not isinstance(document, dict):
            raise origin.error(key, f'"{parent}" holds no keys. Set it as a whole.')
    document[last] = value
    origin.lines.pop(key, None)


def check_config(document: dict[str, Any], origin: Origin, default_output: str | None = None) -> Config:
    problems, sections = Problems(), {}
    for key in document:
        if key not in _KEYS:
            problems.add(origin.error(key, f"there is no such key. {suggestion(key, _KEYS)}"))
    for key in _SECTIONS:
        sections[key] = {} if document.get(key) is None else document[key]
        if not isinstance(sections[key], dict):
            problems.add(
                origin.error(key, 'this must hold keys. Put each on an indented line, as "key: value".')
            )
    problems.raise_any()
    name = document.get("model")
    if not isinstance(name, str) or name not in model_names():
        said = "this key is needed." if name is None else f'there is no model "{name}".'
        raise origin.error("model", f"{said} {suggestion(str(name), model_names())}")
    model = model_class(name)
    with problems.noting():
        _check_tables(sections["data"], model, origin)
    with problems.noting():
        _check_formulas(sections["formulas"], model, origin)
    with problems.noting():
        given = {
            key: _respell(value, model.spellings.get(key, {})) for key, value in sections["options"].items()
        }
        options = check_section(given, model.Options, lambda key, text: origin.error(f"options.{key}", text))
    with problems.noting():
        sampling = _check_sampling(sections["sampling"], origin)
    output = document.get("output") or default_output or f"{name}.h5"
    if not isinstance(output, str):
        problems.add(origin.error("output", "this must be a file name, such as birds.h5."))
    problems.raise_any()
    formulas = {rate: text for rate, text in sections["formulas"].items() if text is not None}
    data = {table: source for table, source in sections["data"].items() if source is not None}
    return Config(
        model, data, formulas, options, sections["priors"], sampling, origin.folder / output, origin
    )


def _respell(value: Any, spellings: dict[str, str]) -> Any:
    return spellings.get(value, value) if isinstance(value, str) else value


def _check_tables(data: dict[str, Any], model: "type[Model]", origin: Origin) -> None:
    unknown = [name for name in data if name not in model.tables]
    for name in unknown:
        raise origin.error(
            f"data.{name}", f"{model.name} takes no such table. {suggestion(name, model.tables)}"
        )
    for name, spec in model.tables.items():
        if spec.required and data.get(name) is None:
            raise origin.error(
                "data", f'{model.name} needs the table "{name}". Add "{name}: {name}.csv" here.'
            )


def _check_formulas(formulas: dict[str, Any], model: "type[Model]", origin: Origin) -> None:
    problems = Problems()
    for rate, text in formulas.items():
        if rate not in model.formulas:
            cure = suggestion(rate, model.formulas)
            problems.add(origin.error(f"formulas.{rate}", f"{model.name} has no such rate. {cure}"))
        elif not isinstance(text, str | None):
            problems.add(origin.error(f"formulas.{rate}", 'a formula starts with "~", as in ~ 1 or ~ wind.'))
    problems.raise_any()


def _check_sampling(given: dict[str, Any], origin: Origin) -> Sampling:
    sampling = check_section(given, Sampling, lambda key, text: origin.error(f"sampling.{key}", text))
    if sampling.seed is None:
        sampling.seed = secrets.randbelow(2**31)
    if sampling.target_ess is not None and sampling.max_draws is None:
        sampling.max_draws = min(_DEFAULT_GROWTH * sampling.draws, 100_000_000)
    return sampling
