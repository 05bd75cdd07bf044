"""The tables and options that all models of capture histories take."""

from typing import Annotated

from msgspec import Meta

from mcmc_engine.inputs.schema import Section
from mcmc_engine.inputs.table import TableSpec
from mcmc_engine.surveys.mark_file import read_inp
from mcmc_engine.surveys.periods_table import PERIODS_TABLE
from mcmc_engine.surveys.schedule import MOST_SURVEYS

_Occasions = Annotated[int, Meta(ge=1, le=MOST_SURVEYS)]
_Time = Annotated[float, Meta(ge=0, le=1e6)]
MixtureClasses = Annotated[int, Meta(ge=1, le=10)]


def history_tables(*more_columns: str) -> dict[str, TableSpec]:
    columns = "history", "frequency", "group", "animal", "period", "occasion", "detected", "lost"
    return {
        "histories": TableSpec((), (*columns, *more_columns), parsers={".inp": read_inp}),
        "animals": TableSpec(("animal",), ("group",), required=False),
        **PERIODS_TABLE,
        "surveys": TableSpec(("period", "occasion"), required=False),
    }


class HistoryOptions(Section):
    occasions: list[_Occasions] | None = None
    intervals: list[_Time] | None = None
    groups: list[str | int] | None = None  # the names of a MARK file's frequency columns
    covariates: list[str] | None = None  # and of the columns after them


class AgedOptions(HistoryOptions):
    age_classes: list[_Time] | None = None  # where each starts
    since_marking_classes: list[_Time] | None = None
