"""The tables on one calendar, and each rate's rows: the groups, ages and years in which a table reads it."""

from dataclasses import replace

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, Labels, Mask, Table, Vector
from mcmc_engine.models.integrated.breeding_age import LINKS, breeding_age_cycle
from mcmc_engine.models.integrated.counts import (
    EVEN_STEPS,
    MOST_YEARS,
    Counts,
    CountSeries,
    read_distinct_years,
)
from mcmc_engine.models.integrated.declaration import read_life_cycle, require_possible
from mcmc_engine.models.integrated.density_dependence import add_density_dependence
from mcmc_engine.models.integrated.factors import BY_AGE, Factors
from mcmc_engine.models.integrated.groups import Groups, mentions
from mcmc_engine.models.integrated.lives import lives_of
from mcmc_engine.models.integrated.marks import read_marks
from mcmc_engine.models.integrated.multistate import MovingAnimals
from mcmc_engine.models.integrated.nests import BreedingRecords, read_breeding_records
from mcmc_engine.models.integrated.options import IntegratedOptions
from mcmc_engine.models.integrated.population_parameters import add_brood_spread, add_initial, add_noise
from mcmc_engine.models.integrated.rates import YearlyRate, start_and_prior
from mcmc_engine.parameter_table import Parameter
from mcmc_engine.parameters import Link, Parameters
from mcmc_engine.parts.captures.moves import StateSpace
from mcmc_engine.parts.life_cycle.arithmetic import Pick, picks_in
from mcmc_engine.parts.life_cycle.structure import LifeCycle
from mcmc_engine.surveys.time_axis import TimeAxis


class Demography:
    """The tables on one calendar, and the rates and other parameters that they share."""

    def __init__(self, study: Study, parameters: Parameters) -> None:
        self.study, self.parameters = study, parameters
        self.options: IntegratedOptions = study.config.options
        self.marks, self.breeding_records = read_marks(study), read_breeding_records(study)
        self.states = StateSpace.read(study)
        self.moving = MovingAnimals(study, self.states) if self.states.names else None
        self._every_mark = marks = self.marks + (self.moving.stand_ins if self.moving else [])
        self.groups = Groups(study, marks)
        self.factors = Factors(study, marks, self.groups, self.breeding_records, self._written_cycle())
        self.cycle = cycle = self.factors.cycle
        if cycle and cycle.is_declared:
            require_possible(study, cycle)
        self.counts = Counts(study, cycle) if cycle else None
        self._groups_of_rows: dict[tuple[str, str], Integers] = {}
        self._links = cycle.links if cycle else self._with_transitions(LINKS)
        self.never_empty = bool(study.formula("nest_success"))
        self._set_calendar()
        self._every_life = [
            lives_of(study, each, group, self.first_year)
            for each, group in zip(marks, self.groups.of_release)
        ]
        self.lives = self._every_life[: len(self.marks)]
        self.reference = self.options.density_reference or (self.counts.main.mean if self.counts else 1.0)
        self.rates = {name: self._add_rate(name, needed) for name, needed in self._needs().items()}
        if self.moving:
            self.moving.join(parameters, self._rows_of_stand_ins())
        self.noise: Parameter | None = None
        self.hides_nonbreeders = self.options.counts_of == "pairs" and "breeding" in self.rates
        if cycle and self.counts:
            self.initial = add_initial(parameters, cycle, self.counts)
            self.noise = add_noise(parameters, self.counts)
            add_density_dependence(
                parameters, self.rates, cycle, self.counts, self.first_year, self.reference
            )
        self.brood_spread = add_brood_spread(parameters, self.options.brood_size)

    def _written_cycle(self) -> LifeCycle | None:
        if "counts" not in self.study.tables:
            return None
        if self.options.life_cycle is not None:
            cycle = read_life_cycle(self.study)
            return replace(cycle, links=self._with_transitions(cycle.links))
        modelled = [name for name in LINKS if self.study.formula(name) or name in self.breeding_records]
        return replace(breeding_age_cycle(self.options, modelled), links=self._with_transitions(LINKS))

    def _with_transitions(self, links: dict[str, Link]) -> dict[str, Link]:
        return links | {"transition": "log"} if self.states.has_choices else links

    def _rows_of_stand_ins(self) -> dict[str, list[Integers]]:
        """By rate and stand-in, (releases, intervals)."""
        stand_ins = self._every_life[len(self.marks) :]
        return {
            name: [yearly.index[lives.cells][lives.cohort] for lives in stand_ins]
            for name, yearly in self.rates.items()
            if name in BY_AGE
        }

    def _set_calendar(self) -> None:
        spans = [(marks.first_year, marks.last_year) for marks in self._every_mark]
        spans += [(records.years.min(), records.years.max()) for records in self.breeding_records.values()]
        if self.counts:
            spans.append((self.counts.years[0], self.counts.years[-1]))
        self.first_year, last = int(np.min(spans)), int(np.max(spans))
        if last - self.first_year > MOST_YEARS:
            message = (
                f"the tables run from {self.first_year} to {last}. Number the years alike in all of them."
            )
            raise self.study.error("data", message)
        self.axis = TimeAxis.yearly(self.first_year, last)
        self.size = len(self.axis)
        self.counted_years = self.counts.years - self.first_year if self.counts else np.zeros(0, np.int64)
        self._covariates = self.study.tables.get("years")
        years = np.zeros(0, np.int64) if self._covariates is None else read_distinct_years(self._covariates)
        self._covariate_rows = {int(year): row for row, year in enumerate(years)}
        for name in ("counts", "years"):
            table = self.study.tables.get(name)
            if table is not None and "date" in table:
                self.study.cautions.append(
                    Finding("dates_unused", f'{table.source} has a column "date". {EVEN_STEPS}')
                )

    def _needs(self) -> dict[str, Mask]:
        """For each rate in use, its cells of (group, age class, interval) that the likelihood reads."""
        shape, options = (self.groups.size, self.options.age_classes, self.size), self.options
        needs = {
            name: np.zeros(
                shape if name in BY_AGE else (len(self.factors.combinations(name)), 1, self.size), bool
            )
            for name in self._links
        }
        for marks, lives in zip(self._every_mark, self._every_life):
            for name, read in (
                ("survival", lives.at_large),
                (marks.encounter, lives.at_large & marks.searched),
            ):
                needs[name][tuple(axis[read] for axis in np.broadcast_arrays(*lives.cells))] = True
        for name, records in self.breeding_records.items():
            needs[name][self.cells_of(name, records)] = True
        if self.cycle and self.counts:
            # A single count still declares the rates, which a forecast would use.
            steps = self.counted_years[: max(self.counted_years.size - 1, 1)]
            for picks, years in ((self.cycle.picks, steps), (self.cycle.share_picks, self.counted_years)):
                for pick in picks:
                    needs[pick.rate][self.factors.group_and_age(pick)][years] = True
        if needs["sex_ratio"].any() and options.sex_ratio is not None:
            message = "the sex ratio is estimated here. Remove this, or the sexed young and the formula."
            raise self.study.error("options.sex_ratio", message)
        return {name: needed for name, needed in needs.items() if needed.any()}

    def cells_of(self, rate: str, records: BreedingRecords) -> tuple[Integers, int, Integers]:
        """The (group, age class, interval) of a rate in each of the records' rows."""
        key = rate, records.rate
        if key not in self._groups_of_rows:
            self._groups_of_rows[key] = self.factors.groups_of_rows(rate, records)
        return self._groups_of_rows[key], 0, records.years - self.first_year

    def rows_of(self, pick: Pick) -> Integers:
        """Its rate's row in each year of the counts. The last year repeats the one before, if it has none."""
        rows = self.rates[pick.rate].index[self.factors.group_and_age(pick)][self.counted_years]
        return np.where(rows < 0, rows[max(rows.size - 2, 0)], rows)

    def slots_of(self, pick: Pick) -> Integers:
        return self.rates[pick.rate].rate.predictor.start + self.rows_of(pick)

    def density_slope(self, pick: Pick) -> int | None:
        """Its entry of density_coef, if it has one."""
        if not self.options.density_dependent:
            return None
        slot = self.rates[pick.rate].slope[self.rows_of(pick)[0]]
        return None if slot < 0 else int(slot - self.parameters.all["density_coef"].span.start)

    def sd_slot(self, series: CountSeries) -> int:
        """That of its observation_sd, or −1."""
        if not (self.counts and self.noise and series.estimates_sd):
            return -1
        estimated = [each.name for each in self.counts.series if each.estimates_sd]
        return self.noise.span.start + estimated.index(series.name)

    def frame(self, name: str, group: Integers, age: Integers, interval: Integers) -> tuple[Frame, list[str]]:
        """The covariates of these rows of a rate, and the rows' labels."""
        years = self.first_year + interval
        if name == "recapture":
            years = years + 1
        columns, oldest = self.groups.read_by.get(name, []), self.options.age_classes - 1
        parts = [[str(year) for year in years]]
        if self._varies_with_age(name):
            parts.append([f"age {a}+" if a == oldest else f"age {a}" for a in age])
        parts += [self.groups.labels[column].to_numpy()[group].tolist() for column in columns]
        own = {} if name in BY_AGE else self.factors.labels(name)
        for factor, levels in own.items():
            parts.append([f"age {level}" if factor == "age" else level for level in levels.cells()[group]])
        labels = [", ".join(pieces) for pieces in zip(*parts)]
        frame = Frame(years.size, lambda row: f"year {labels[row]}", units=interval)
        rows = np.arange(years.size)
        frame.join(Table("the data", {"year": Labels.of(parts[0])}, rows + 1, "row"), rows)
        frame.join(self._covariates, np.array([self._covariate_rows.get(year, -1) for year in years]))
        if name in BY_AGE:
            frame.add_factor("age", [str(a) for a in range(oldest + 1)], age)
        for factor, levels in own.items():
            frame.add_factor(factor, levels.levels, levels.codes[group])
        for column, order in self.states.levels().items():
            if column in columns:
                frame.add_factor(column, order, self.groups.table([column])[column].recode(order)[group])
        return frame.join(self.groups.table(columns) if columns else None, group), labels

    def _varies_with_age(self, name: str) -> bool:
        by_age = {"juvenile_survival", "adult_survival"} & set(self.options.density_dependent)
        density_dependent = name == "survival" and bool(by_age)
        return name in BY_AGE and (density_dependent or mentions(self.study.formula(name), "age"))

    def _add_rate(self, name: str, needed: Mask) -> YearlyRate:
        group, age, interval = cells = np.nonzero(needed)
        columns = self.groups.read_by.get(name)
        # Cells share a row where the formula cannot tell them apart.
        if name not in BY_AGE:
            group_key = group
        elif columns:
            group_key = self.groups.labels.groupby(columns).ngroup().to_numpy()[group]
        else:
            group_key = np.zeros_like(group)
        age_key = age if self._varies_with_age(name) else np.zeros_like(age)
        keys = np.column_stack([group_key, age_key, interval])
        _, first, row = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        index = np.full(needed.shape, -1)
        index[cells] = row.ravel()
        frame, labels = self.frame(name, group[first], age[first], interval[first])
        arrivals_to = self.counts if self.is_a_number_of_arrivals(name) else None
        start, prior = start_and_prior(
            name, self._links[name], self.marks, self.breeding_records.get(name), arrivals_to
        )
        rate = self.parameters.add_rate(name, frame, self._links[name], start=start, intercept_prior=prior)
        return YearlyRate(rate, index, labels, interval[first], np.full(first.size, -1))

    def is_a_number_of_arrivals(self, name: str) -> bool:
        arrivals = [flow.rate for flow in self.cycle.flows if flow.kind == "arrival"] if self.cycle else []
        return self._links[name] == "log" and any(pick.rate == name for pick in picks_in(*arrivals))

    def natural(self, name: str, values: Vector, abundance: Vector | None = None) -> Vector:
        """A rate by (group, age class, interval), NaN where unused. abundance starts at the first count."""
        yearly = self.rates[name]
        predictor, density_dependent = yearly.rate.of(values).copy(), yearly.slope >= 0
        if abundance is not None and density_dependent.any():
            breeders = np.asarray(abundance)[yearly.interval[density_dependent] - self.counted_years[0]]
            predictor[density_dependent] += values[yearly.slope[density_dependent]] * (
                breeders / self.reference - 1
            )
        return np.append(yearly.rate.inverse_link(predictor), np.nan)[yearly.index]
