"""The groups of marked animals, such as the sexes, that the formulas of their rates tell apart."""

import re

import numpy as np
import pandas as pd

from mcmc_engine.errors import listed
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Labels, Table
from mcmc_engine.models.integrated.marks import Marks


class Groups:
    """The distinct combinations of the columns that some formula reads, the counted group among them."""

    def __init__(self, study: Study, marks: list[Marks]) -> None:
        known = {column.casefold(): column for one in marks for column in one.group_columns()}
        counted = {name.casefold(): str(label) for name, label in study.config.options.counted.items()}
        for name, label in counted.items():
            levels = sorted({level for one in marks if name in one.table for level in one.table[name].levels})
            if name not in known or label not in levels:
                have = (
                    f"It is one of: {listed(levels)}." if name in known else "Remove it, or add the column."
                )
                raise study.error("options.counted", f'no marked animal has {name} "{label}". {have}')
        rates = ["survival", *(one.encounter for one in marks)]
        self.read_by = {
            rate: [c for c in known.values() if mentions(study.formula(rate), c)] for rate in rates
        }
        used = [column for column in known.values() if any(column in read for read in self.read_by.values())]
        unsaid = [column for column in self.read_by["survival"] if column.casefold() not in counted]
        if "counts" in study.tables and unsaid and not getattr(study.config.options, "life_cycle", None):
            example = next(one for one in marks if unsaid[0] in one.table).table.labels(unsaid[0]).levels[0]
            message = (
                f"survival depends on {listed(unsaid)}, so say which group the counts follow, "
                f"as in {{{unsaid[0]}: {example}}}."
            )
            raise study.error("options.counted", message)
        keys = [[counted.get(column.casefold(), "") for column in used]]
        for one in marks:
            read = self.read_by["survival"] + self.read_by[one.encounter]
            cells = [one.table.labels(c).cells()[one.row] if c in read else [""] * one.row.size for c in used]
            keys += [[column[release] for column in cells] for release in range(one.row.size)]
        distinct = sorted(set(map(tuple, keys)))
        places = {key: place for place, key in enumerate(distinct)}
        codes = np.array([places[tuple(key)] for key in keys])
        self.size, self.counted = len(distinct), int(codes[0])
        self.of_release = np.split(codes[1:], np.cumsum([one.row.size for one in marks], dtype=int))
        self.labels = pd.DataFrame(distinct, columns=used, index=range(self.size))
        self._source = " and ".join(one.table.source for one in marks)

    def table(self, columns: list[str]) -> Table:
        labels = {column: Labels.of(self.labels[column].tolist()) for column in columns}
        return Table(self._source, labels, np.arange(1, self.size + 1), "group")


def mentions(formula: str | None, column: str) -> bool:
    return bool(re.search(rf"(?<![\w.]){re.escape(column)}(?![\w.(])", formula or "", re.IGNORECASE))
