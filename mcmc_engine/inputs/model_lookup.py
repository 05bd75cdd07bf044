"""How a config finds its model. Quick to import, since `--help` lists the models."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Registry(NamedTuple):
    """The models that a config may name: classes with name, tables, formulas, Options and spellings."""

    find: Callable[[str], Any]  # None if there is no such model
    names: Callable[[], list[str]]
