"""The registry of models: built in, registered from Python, or offered by an installed package.

A config or a run file can only pick among these names, so it never chooses a file to import.
"""

import functools
import re
from importlib import import_module
from typing import TYPE_CHECKING, TypeVar

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.model_lookup import Registry

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

    from mcmc_engine.models.base import Model

ModelClass = TypeVar("ModelClass", bound="type[Model]")

ENTRY_POINT_GROUP = "mcmc_engine.models"

_BUILT_IN = {
    "nmixture": "nmixture:NMixture",
    "open_nmixture": "open_nmixture:OpenNMixture",
    "known_fate_nmixture": "known_fate_nmixture:KnownFateNMixture",
    "trend_nmixture": "trend_nmixture:TrendNMixture",
    "robust_design": "robust_design:RobustDesign",
    "cjs": "cjs:CJS",
    "jolly_seber": "jolly_seber:JollySeber",
    "closed_captures": "closed_captures:ClosedCaptures",
    "integrated": "integrated:Integrated",
    "spatiotemporal": "spatiotemporal:Spatiotemporal",
}
# The first release's. A plugin may take the name of any other.
_RESERVED = frozenset(
    {
        "nmixture",
        "open_nmixture",
        "known_fate_nmixture",
        "trend_nmixture",
        "robust_design",
        "integrated",
        "spatiotemporal",
    }
)
_registered: "dict[str, type[Model]]" = {}


def register_model(model: ModelClass) -> ModelClass:
    """Let configs and run files name this subclass of Model. It serves as a class decorator.

    A later class replaces an earlier one of the same name, as when a notebook's cell is run again.
    """
    _check(model)
    _registered[model.name] = model
    return model


def built_in_names() -> list[str]:
    return list(_BUILT_IN)


def model_names() -> list[str]:
    return list(dict.fromkeys([*_BUILT_IN, *_registered, *_installed()]))


def find_model(name: str) -> "type[Model] | None":
    """A model of the user's own comes first, so that a new built-in model of its name breaks nothing."""
    if name in _RESERVED:
        return find_built_in(name)
    return find_plugin(name) or find_built_in(name)


def find_built_in(name: str) -> "type[Model] | None":
    """A model's module is imported only when it is asked for."""
    if name not in _BUILT_IN:
        return None
    module, _, attribute = _BUILT_IN[name].partition(":")
    return getattr(import_module(f"mcmc_engine.models.{module}"), attribute)


def find_plugin(name: str) -> "type[Model] | None":
    if name not in _registered and name in _installed():
        _registered[name] = _load(name)
    return _registered.get(name)


def package_of(model: "type[Model]") -> str:
    return model.__module__.partition(".")[0]


def is_built_in(model: "type[Model]") -> bool:
    return package_of(model) == "mcmc_engine"


def registry_for(name: str, package: str | None) -> Registry:
    """For a stored run: a plugin never stands in for a built-in model, nor the reverse.

    Format 1 names no package, but no plugin could then have a reserved name, and no built-in any other.
    """
    was_built_in = name in _RESERVED if package is None else package == "mcmc_engine"
    if was_built_in:
        return Registry(find_built_in, built_in_names)
    return Registry(find_plugin, lambda: [*_registered, *_installed()])


REGISTRY = Registry(find_model, model_names)


def _check(model: object) -> None:
    from mcmc_engine.models.base import Model

    if not (isinstance(model, type) and issubclass(model, Model)):
        raise TypeError(f"{model!r} is not a subclass of Model. Give the class itself.")
    name = getattr(model, "name", None)
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]*", name):
        raise TypeError(f'{model.__name__} needs a one-word name for configs, as in name = "occupancy".')
    if name in _RESERVED:
        raise ValueError(f'"{name}" is a built-in model. Give {model.__name__} a name of its own.')
    if not isinstance(getattr(model, "tables", None), dict):
        raise TypeError(f'{model.__name__} needs its tables, as in tables = {{"counts": TableSpec(...)}}.')


@functools.cache
def _installed() -> "dict[str, dict[str, EntryPoint]]":
    """Each name's entry points, by what they point at."""
    from importlib.metadata import entry_points

    found: dict[str, dict[str, EntryPoint]] = {}
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        found.setdefault(entry.name, {})[entry.value] = entry
    return found


def _load(name: str) -> "type[Model]":
    entry, *rivals = _installed()[name].values()
    if rivals:
        raise InputError(
            f'The model "{name}" is offered by both {entry.value} and {rivals[0].value}. Uninstall one.'
        )
    try:
        model = entry.load()
        _check(model)
        if model.name != name:
            raise ValueError(f'its class is named "{model.name}"')
    except Exception as error:
        raise InputError(
            f'The model "{name}" is installed as {entry.value}, which cannot be used '
            f"({type(error).__name__}: {error}). Mend that package, or install it again."
        ) from error
    return model
