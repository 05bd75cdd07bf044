"""A config together with its tables: all that a model is built from."""

from collections.abc import Mapping
from typing import Any

from mcmc_engine.errors import InputError, Problems
from mcmc_engine.inputs.config import Config, ConfigLike, load_config
from mcmc_engine.inputs.design import Design, build_design
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.reading import read_table
from mcmc_engine.inputs.table import Table


class Study:
    def __init__(self, config: Config, tables: dict[str, Table]) -> None:
        self.config, self.tables = config, tables
        self.formulas_used: dict[str, str] = {}
        self.cautions: list[str] = []  # about data that can be fitted, but perhaps not as the user meant

    def error(self, key: str, message: str) -> InputError:
        """An error at a dotted key of the config, such as "options.mixture"."""
        return self.config.origin.error(key, message)

    def formula(self, rate: str) -> str | None:
        """The user's formula, else the model's default, which is None for a rate that is optional."""
        return self.config.formulas.get(rate, self.config.model.formulas[rate])

    def design(self, rate: str, frame: Frame) -> Design:
        self.formulas_used[rate] = text = self.formula(rate) or "~ 1"
        return build_design(text, frame, lambda message: self.error(f"formulas.{rate}", message))


def load_study(config: ConfigLike, settings: Mapping[str, Any] | None = None) -> Study:
    checked, problems, tables = load_config(config, settings), Problems(), {}
    for name, source in checked.data.items():
        with problems.noting():
            tables[name] = read_table(name, source, checked.model.tables[name], checked.origin)
    problems.raise_any()
    return Study(checked, tables)
