"""The registry of models: built in, registered from Python, or offered by an installed package.

A config or a run file can only pick among these names, so it never chooses a file to import.
"""

import functools
import re
from importlib import import_module
from typing import TYPE_CHECKING, TypeVar

from mcmc_engine.errors import InputError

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
    "integrated": "integrated:Integrated",
    "spatiotemporal": "spatiotemporal:Spatiotemporal",
}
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


def is_model(name: str) -> bool:
    """Quicker than model_names, since it searches the installed packages only as a last resort."""
    return name in _BUILT_IN or name in _registered or name in _installed()


def model_class(name: str) -> "type[Model]":
    """A model's module is imported only when it is asked for."""
    if name in _BUILT_IN:
        module, _, attribute = _BUILT_IN[name].partition(":")
        return getattr(import_module(f"{__name__}.{module}"), attribute)
    if name not in _registered:
        _registered[name] = _load(name)
    return _registered[name]


def _check(model: object) -> None:
    from mcmc_engine.models.base import Model

    if not (isinstance(model, type) and issubclass(model, Model)):
        raise TypeError(f"{model!r} is not a subclass of Model. Give the class itself.")
    name = getattr(model, "name", None)
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]*", name):
        raise TypeError(f'{model.__name__} needs a one-word name for configs, as in name = "occupancy".')
    if name in _BUILT_IN:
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
