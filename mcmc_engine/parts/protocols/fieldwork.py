"""From a count model's options to its protocol. A model needs only this file:

fieldwork = Fieldwork(study)
protocol = fieldwork.protocol(Surveys(fieldwork.study))
"""

from typing import Literal

import numpy as np

from mcmc_engine.errors import Problems
from mcmc_engine.inputs.schema import Section
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Mask, TableSpec
from mcmc_engine.parts.detection import Protocol, RepeatedCounts
from mcmc_engine.parts.index import IndexCounts
from mcmc_engine.parts.protocols.area import LENGTH, TIMES_SURVEYED, UnitOptions
from mcmc_engine.parts.protocols.availability import Availability
from mcmc_engine.parts.protocols.distance import DistanceOptions, distance_stage
from mcmc_engine.parts.protocols.double_observer import DependentObservers, IndependentObservers
from mcmc_engine.parts.protocols.groups import read_sizes
from mcmc_engine.parts.protocols.removal import Removal, RemovalOptions
from mcmc_engine.parts.protocols.stage import OptionError, Stage
from mcmc_engine.parts.protocols.staged import StagedProtocol
from mcmc_engine.surveys.counts import Surveys
from mcmc_engine.surveys.details.detail import GROUP_SIZE, LEFT_OUT
from mcmc_engine.surveys.details.reader import with_details
from mcmc_engine.surveys.details.records import Records, with_totals

PROTOCOL_FORMULAS: dict[str, str | None] = {
    "detection": "~ 1",
    "distance_scale": "~ 1",
    "distance_shape": "~ 1",
    "availability": None,
    GROUP_SIZE: "~ 1",
}


class ProtocolOptions(Section):
    distance: DistanceOptions | None = None
    removal: RemovalOptions | None = None
    double_observer: Literal["independent", "dependent"] | None = None
    units: UnitOptions | None = None

    def stages(self) -> list[Stage]:
        """New ones on each call, and none for plain counts."""
        stages: list[Stage] = []
        if self.distance:
            stages.append(distance_stage(self.distance))
        if self.removal:
            stages.append(Removal(self.removal))
        if self.double_observer and stages:
            raise OptionError("double_observer", "this cannot be joined with distance or removal. Keep one.")
        if self.double_observer:
            stages.append(
                IndependentObservers() if self.double_observer == "independent" else DependentObservers()
            )
        return stages

    def tables(self, plain: dict[str, TableSpec]) -> dict[str, TableSpec]:
        """A model's tables, with its counts as the protocol records them."""
        effort = TIMES_SURVEYED if self.distance and self.distance.transect == "point" else LENGTH
        try:
            stages = self.stages()
        except OptionError:  # Fieldwork reports it, where the config's lines are known
            return plain | {"counts": with_details(plain["counts"], [], effort)}
        if not stages:
            return plain
        details = [stage.detail for stage in stages if stage.detail]
        return plain | {"counts": with_details(plain["counts"], details, effort)}


class Fieldwork:
    """Reads a study's records. Its own `study` has one count for each survey, as plain counts do."""

    def __init__(self, study: Study) -> None:
        self.study = self._given = study
        self._options: ProtocolOptions = study.config.options
        try:
            self._stages = self._options.stages()
        except OptionError as fault:
            raise study.error(f"options.{fault.args[0]}", fault.args[1]) from None
        if self._stages:
            self._read()
        elif self._options.units:
            message = "this is for distance, removal or double_observer. Add one of those, or remove it."
            raise study.error("options.units", message)

    @property
    def is_plain(self) -> bool:
        return not self._stages

    def _read(self) -> None:
        study, records, problems = self._given, self._given.tables["counts"], Problems()
        if study.formula("availability"):
            self._stages.append(Availability())
        counts = records.counts("count", empty="a missed visit")
        self._cells, self._sizes = [], None
        for stage in self._stages:
            with problems.noting():
                self._cells.append(stage.read(records, counts > 0))
        problems.raise_any()
        is_left_out = np.any(np.array(self._cells) == LEFT_OUT, axis=0)
        self._counts = np.where(is_left_out & ~np.isnan(counts), 0, counts)
        if GROUP_SIZE in records:
            sizes = read_sizes(records, self._counts > 0)
            is_modelled = any(
                GROUP_SIZE in text
                for text in (*study.config.formulas, *study.config.formulas.values(), *study.config.priors)
            )
            self._sizes = sizes if sizes.max() > 1 or is_modelled else None
        noted = [name for stage in self._stages if stage.detail for name in stage.detail.columns]
        self.study = with_totals(study, self._counts, [*noted, GROUP_SIZE])

    def protocol(self, surveys: Surveys, present: Mask | None = None) -> Protocol:
        """present marks the units that exist, if some do not."""
        if getattr(self._options, "index", None):
            if not self.is_plain:
                message = "this fixes detection at 1, which the protocol would estimate. Keep one of them."
                raise self._given.error("options.index", message)
            return IndexCounts(surveys)
        if self.is_plain:
            return RepeatedCounts(surveys)
        present = np.ones(surveys.unit_frame().size, bool) if present is None else present.ravel()
        records = Records.matched(self._given, self._counts, surveys)
        return StagedProtocol(records, self._stages, self._cells, self._sizes, self._options.units, present)
