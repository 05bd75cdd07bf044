"""An animal's age and the time since it was marked, as formulas see them."""

import re
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, Labels, Vector
from mcmc_engine.inputs.unused_options import note_unused
from mcmc_engine.surveys.histories import Histories, Source

# Each name, and the quantity that it gives or cuts into classes.
AGE_NAMES = {
    "age": "age",
    "age_class": "age",
    "since_marking": "since_marking",
    "since_marking_class": "since_marking",
}
_DATE_SLACK = 0.15  # of an interval: yearly or monthly surveys seldom fall on the very same day


class Ages:
    """Both are in the periods' unit of time. `columns` may hold the ages at first capture."""

    def __init__(self, study: Study, histories: Histories, columns: Sequence[str]) -> None:
        self._study, self._histories = study, histories
        tables = [table for table in (histories.animals, histories.table) if table is not None]
        self.column = next((name for name in columns if any(name in table for table in tables)), None)
        gaps = histories.schedule.durations
        self._slack = 1e-9
        if histories.schedule.axis.unit == "year":
            self._slack = _DATE_SLACK * gaps.min()
            if gaps.round().all() and (abs(gaps - gaps.round()) < _DATE_SLACK).all():
                gaps = gaps.round()  # or an animal would be 0.98 years old in its second season
        self._times = np.append(0, np.cumsum(gaps))
        for name in ("age_class", "since_marking_class"):
            if not re.search(rf"\b{name}\b", " ".join(study.config.formulas.values()), re.IGNORECASE):
                note_unused(study, [f"{name}es"], f"no formula reads {name}")

    @cached_property
    def source(self) -> Source | None:
        """A long table may give the age at every capture, of which the first counts."""
        histories = self._histories
        if self.column is None:
            return None
        if histories.survey_of is None or self.column not in histories.table:
            return histories.animal_column(self.column)
        is_first = histories.survey_of == histories.seen.argmax(axis=1)[histories.record_of]
        rows = histories.table[self.column].one_row_each(
            np.where(is_first, histories.record_of, -1), len(histories)
        )[0]
        return Source(histories.table, self.column, rows)

    @cached_property
    def at_marking(self) -> Vector:
        """By record."""
        if self.source is None:
            return np.zeros(len(self._histories))
        ages = self.source.labels().numbers()
        self.source.table.refuse(
            np.isin(np.arange(len(self.source.table)), self.source.rows[~(ages >= 0)]),
            self.source.column,
            '"{}" is not an age. Give the age at first capture as a number from 0, in the unit of time of '
            "the periods. For a class that an animal keeps for life, rename the column.",
        )
        return ages

    def keys(self, names: Sequence[str]) -> list[Integers]:
        """Codes by record, on which records must agree to have these columns alike at all times."""
        keys = [self._histories.first_period]
        if any(AGE_NAMES[name] == "age" for name in names):
            keys.append(np.unique(self.at_marking, return_inverse=True)[1])
        return keys

    def values(self, name: str, records: Integers, periods: Integers) -> Vector | Labels:
        """Numbers, or classes. They mean nothing before an animal's first capture."""
        quantity = AGE_NAMES[name]
        elapsed = (self._times[periods] - self._times[self._histories.first_period[records]]).clip(min=0)
        numbers = (elapsed + self.at_marking[records] if quantity == "age" else elapsed).round(9)
        if name == quantity:
            return numbers
        starts = self._class_starts(f"{name}es")
        is_whole = not np.any(np.append(self._times, starts) % 1) and not np.any(numbers % 1)
        return Labels(
            _class_names(starts, is_whole), np.searchsorted(starts, numbers + self._slack, "right") - 1
        )

    def _class_starts(self, option: str) -> list[float]:
        starts = getattr(self._study.config.options, option)
        if starts is None:
            # The first interval after marking, and all later ones.
            return [0.0, 1.0 if option == "age_classes" else float(np.diff(self._times).min())]
        if len(starts) < 2 or starts[0] != 0 or (np.diff(starts) <= 0).any():
            message = "give the start of each class, rising from 0, as in [0, 1, 3] for 0, 1–2 and 3+."
            raise self._study.error(f"options.{option}", message)
        return list(starts)


def _class_names(starts: list[float], is_whole: bool) -> list[str]:
    names = []
    for start, stop in pairwise(starts):
        if not is_whole:
            names.append(f"{start:.3g}–<{stop:.3g}")
        elif stop - start == 1:
            names.append(f"{start:g}")
        else:
            names.append(f"{start:g}–{stop - 1:g}")
    return [*names, f"{starts[-1]:.3g}+"]
