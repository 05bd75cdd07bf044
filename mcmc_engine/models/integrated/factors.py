"""The factors that a rate may vary by, and the levels of them that a life cycle picks."""

from collections.abc import Mapping

import numpy as np

from mcmc_engine.errors import listed, suggestion
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, Labels
from mcmc_engine.models.integrated.groups import Groups, mentions
from mcmc_engine.models.integrated.marks import Marks
from mcmc_engine.models.integrated.nests import OWN_COLUMNS, BreedingRecords
from mcmc_engine.parts.life_cycle.arithmetic import Pick
from mcmc_engine.parts.life_cycle.structure import LifeCycle

BY_AGE = ("survival", "recapture", "reporting", "transition")


class Factors:
    """The rates of marked animals vary by their groups and ages. Under a declared cycle, any other rate
    varies by the columns of its own table that its formula reads, and by the factors that its picks name.
    Each combination of those levels is a group of that rate.
    """

    def __init__(
        self,
        study: Study,
        marks: list[Marks],
        groups: Groups,
        breeding_records: Mapping[str, BreedingRecords],
        cycle: LifeCycle | None,
    ) -> None:
        self._study, self._groups, self._breeding_tables = study, groups, breeding_records
        self._ages = [str(age) for age in range(study.config.options.age_classes)]
        self._defaults = {name.casefold(): str(level) for name, level in study.config.options.counted.items()}
        self._marked: dict[str, set[str]] = {}  # each column of the marked animals, with its levels
        for one in marks:
            for column in one.group_columns():
                self._marked.setdefault(column.casefold(), set()).update(one.table.peek(column).levels)
        self._is_declared = bool(cycle and cycle.is_declared)
        self._written = cycle.picks + cycle.share_picks if cycle else []
        self.cycle = cycle.resolved(self.resolve) if cycle else None
        self._picks = self.cycle.picks + self.cycle.share_picks if self.cycle else []

    def _known(self, rate: str) -> dict[str, set[str]]:
        """The factors whose levels the tables give."""
        if rate in BY_AGE:
            return self._marked | {"age": set(self._ages)}
        if rate not in self._breeding_tables:
            return self._marked
        table, rows = self._breeding_tables[rate].table, self._breeding_tables[rate].rows
        own = [column for column in table.columns if column.casefold() not in OWN_COLUMNS]
        return self._marked | {column.casefold(): set(table[column].cells()[rows]) for column in own}

    def columns(self, rate: str) -> list[str]:
        """Those that the rate's formula reads, but for the age of marked animals."""
        if rate in BY_AGE:
            return [column.casefold() for column in self._groups.read_by.get(rate, [])]
        if not self._is_declared:
            return []
        named = [factor for pick in self._written if pick.rate == rate for factor, _ in pick.levels if factor]
        yearly = self._study.tables.get("years") or ()
        candidates = sorted({*self._known(rate), *named, "age"} - {"year"})
        return [
            name for name in candidates if mentions(self._study.formula(rate), name) and name not in yearly
        ]

    def resolve(self, pick: Pick, key: str) -> Pick:
        """With the factor of each level named, age first, and with all that the formula reads."""
        known, read, levels = self._known(pick.rate), self.columns(pick.rate), {}
        if pick.rate in BY_AGE and mentions(self._study.formula(pick.rate), "age"):
            read = ["age", *read]
        for factor, level in pick.levels:
            factor = factor or self._factor_of(pick, level, known, read, key)
            if factor in levels:
                raise self._study.error(key, f"{pick} picks {factor} twice. Keep one.")
            if factor not in known and factor not in (*read, "age"):
                message = f'neither a table nor the formula of {pick.rate} has "{factor}". '
                raise self._study.error(key, message + suggestion(factor, [*known, *read]))
            if level not in known.get(factor, [level]):
                cure = suggestion(level, sorted(known[factor]))
                if factor == "age" and pick.rate in BY_AGE:
                    cure = f"The oldest class is {self._ages[-1]}. Pick that, or raise options.age_classes."
                raise self._study.error(key, f'{pick.rate} has no {factor} "{level}". {cure}')
            levels[factor] = level
        for factor in read:
            if levels.setdefault(factor, self._defaults.get(factor, "")) == "":
                example = max(known.get(factor, ["1"]))
                message = (
                    f"{pick.rate} varies by {factor}. Pick one, as in {pick.rate}[{factor} = {example}]."
                )
                raise self._study.error(key, message)
        resolved = Pick(pick.rate, tuple(sorted(levels.items(), key=lambda pair: (pair[0] != "age", pair))))
        if pick.rate in BY_AGE and not self._matching_groups(resolved).size:
            raise self._study.error(key, f"no marked animal is in the group of {pick}. Pick another.")
        return resolved

    def _factor_of(
        self, pick: Pick, level: str, known: dict[str, set[str]], read: list[str], key: str
    ) -> str:
        if level.isdigit() and (pick.rate in BY_AGE or "age" in read or not read):
            return "age"
        having = [factor for factor, levels in known.items() if level in levels]
        # A word is no age of marked animals, but may be a slip for a level of another factor.
        others = [factor for factor in read if factor != "age" or pick.rate not in BY_AGE]
        having = [factor for factor in having if factor in read] or having or others
        if len(having) != 1:
            which = f"may be of {listed(having)}" if having else "is no level in the tables"
            message = f'"{level}" in {pick} {which}. Correct it, or name its factor, as in [site = {level}].'
            raise self._study.error(key, message)
        return having[0]

    def _matching_groups(self, pick: Pick) -> Integers:
        labels, levels = self._groups.labels, dict(pick.levels)
        matches = np.ones(len(labels), bool)
        for column in self._groups.read_by.get(pick.rate, []):
            matches &= labels[column].to_numpy() == levels[column.casefold()]
        return np.flatnonzero(matches)

    def _levels_of_rows(self, rate: str, records: BreedingRecords) -> list[tuple[str, ...]]:
        for column in self.columns(rate):
            if column not in records.table:
                message = f'{records.table.source} has no column "{column}". Add it, or change the formula.'
                raise self._study.error(f"formulas.{rate}", message)
        cells = [records.table.labels(column).cells()[records.rows] for column in self.columns(rate)]
        return list(zip(*cells)) if cells else [()] * records.rows.size

    def _levels_of_pick(self, pick: Pick) -> tuple[str, ...]:
        return tuple(dict(pick.levels)[column] for column in self.columns(pick.rate))

    def combinations(self, rate: str) -> list[tuple[str, ...]]:
        """The groups of a rate that is not the marked animals'."""
        found = {self._levels_of_pick(pick) for pick in self._picks if pick.rate == rate}
        if rate in self._breeding_tables:
            found.update(self._levels_of_rows(rate, self._breeding_tables[rate]))
        return sorted(found) or [()]

    def labels(self, rate: str) -> dict[str, Labels]:
        """By factor, its level in each of those groups."""
        by_factor = zip(*self.combinations(rate))
        return {name: Labels.of(levels).sorted() for name, levels in zip(self.columns(rate), by_factor)}

    def groups_of_rows(self, rate: str, records: BreedingRecords) -> Integers:
        places = {levels: place for place, levels in enumerate(self.combinations(rate))}
        return np.array([places.get(levels, -1) for levels in self._levels_of_rows(rate, records)], np.int64)

    def group_and_age(self, pick: Pick) -> tuple[int, int]:
        """Of a resolved pick."""
        if pick.rate not in BY_AGE:
            return self.combinations(pick.rate).index(self._levels_of_pick(pick)), 0
        matching, counted = self._matching_groups(pick), self._groups.counted
        age = int(dict(pick.levels).get("age", self._ages[-1]))
        return counted if counted in matching else int(matching[0]), age
