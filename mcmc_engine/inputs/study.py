"""A config together with its tables: all that a model is built from."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from mcmc_engine.errors import Finding, InputError, coded
from mcmc_engine.inputs.config import Config
from mcmc_engine.inputs.design import Design, build_design
from mcmc_engine.inputs.formula_notes import formula_notes, queried_kinds
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.table import Table


class Study:
    def __init__(self, config: Config, tables: dict[str, Table]) -> None:
        self.config, self.tables = config, tables
        # By rate: the centres, levels and knots of a stored run, which are used and not found anew.
        self.codings: dict[str, dict[str, Any]] = {}
        # A run file of format 1 stores no codings, so they must be found again as its release found them.
        self.is_from_format_1 = False
        self.formulas_used: dict[str, str] = {}
        # About data that can be fitted, but perhaps not as the user meant.
        self.cautions: list[str] = [
            caution
            for table in tables.values()
            for caution in table.cautions
            if getattr(caution, "code", None) not in table.confirmed
        ]
        self.notes: list[str] = []  # where a formula or a prior may not mean what its writer expects

    def add_cautions(self, cautions: Iterable[str]) -> None:
        """Each is said once."""
        self.cautions += [caution for caution in dict.fromkeys(cautions) if caution not in self.cautions]

    def error(self, key: str, message: str) -> InputError:
        """An error at a dotted key of the config, such as "options.mixture"."""
        return self.config.origin.error(key, message)

    def formula(self, rate: str) -> str | None:
        """The user's formula, else the model's default, which is None for a rate that is optional."""
        return self.config.formulas.get(rate, self.config.model.formulas.get(rate))

    def design(self, rate: str, frame: Frame) -> Design:
        self.formulas_used[rate] = text = self.formula(rate) or "~ 1"
        try:
            design = build_design(
                text, frame, partial(self.error, f"formulas.{rate}"), self.codings.get(rate)
            )
        except InputError as error:
            error.keys.append(f"formulas.{rate}")
            raise
        is_default = text == self.config.model.formulas.get(rate)
        for caution in map(coded, design.cautions):
            # A default may name a factor that these data lack, which is no fault of the user's.
            if not (is_default and caution.code == "constant_factor"):
                self.cautions.append(Finding(caution.code, str(self.error(f"formulas.{rate}", caution))))
        self.notes += [note for note in formula_notes(rate, design) if note not in self.notes]
        self.add_cautions(queried_kinds(design))
        return design
