"""Reading capture histories: from a MARK file, a table of history texts, or a long table of captures."""

from collections import Counter
from dataclasses import replace

import numpy as np

from mcmc_engine.errors import Finding, InputError, listed
from mcmc_engine.inputs.history_columns import find_history_columns
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Mask, Table, Vector
from mcmc_engine.inputs.unused_options import note_unused
from mcmc_engine.surveys.histories import Histories, Recoveries
from mcmc_engine.surveys.history_forms import ROBUST_DESIGN, Form, decode, query_live_and_dead
from mcmc_engine.surveys.history_texts import history_column, joined_histories, read_frequencies
from mcmc_engine.surveys.mark_file import is_inp, name_fields
from mcmc_engine.surveys.occasion_times import query_dated_columns, query_dated_occasions
from mcmc_engine.surveys.schedule import Schedule, ending_with_an_interval, read_schedule
from mcmc_engine.surveys.time_axis import TimeAxis

_OTHER_COLUMNS = ("animal", "frequency", "freq", "group", "lost")
_MOST_CELLS = 500_000_000


def read_histories(study: Study, form: Form = ROBUST_DESIGN) -> Histories:
    table, animals, options = study.tables["histories"], study.tables.get("animals"), study.config.options
    if is_inp(table):
        table = name_fields(table, options.groups, options.covariates)
    elif options.groups and "group" not in table and (animals is None or "group" not in animals):
        message = (
            f"this names the frequencies of a MARK file, and {table.source} is a table. Remove it, and name "
            'the column that holds the groups, as "histories: {path: ..., columns: {group: YourName}}".'
        )
        raise study.error("options.groups", message)
    else:
        note_unused(study, ["covariates"], "the histories do not come from a MARK file")
    if animals is not None:
        animals = _with_a_row_each(animals)
        animals.require_unique("animal")
        if "animal" not in table:
            raise InputError(
                f'{table.source}: there is no column "animal" to match with {animals.source}. Add one, or '
                "put the animals' covariates beside their histories."
            )
    column = history_column(table)
    if column:
        return _read_texts(study, table, column, animals, form)
    keys = [name for name in ("period", "occasion") if name in table]
    if "animal" in table and len(keys) >= (2 if form.population == "robust" else 1):
        if form.population == "open" and keys == ["occasion"]:
            table = table.with_columns({"period": table["occasion"]}, without=[table.name("occasion")])
        return _read_long(study, table, animals, form)
    if "released" in table:
        raise InputError(
            f"{table.source}: this is an m-array, which has lost each animal's history. Give the histories, "
            'or fit it as the table "recaptures" or "recoveries" of the model integrated.'
        )
    if names := find_history_columns(table, _stated_occasions(study), _OTHER_COLUMNS):
        return _read_texts(study, joined_histories(study, table, names), "history", animals, form)
    raise InputError(
        f'{table.source}: capture histories need a column "history" (or RMark\'s "ch"), a column of 0 and 1 '
        f"for each occasion, or the columns animal, period and occasion; this has {listed(table.columns)}. "
        'Name yours in the config, as "histories: {path: ..., columns: {animal: YourName}}", or with '
        '"history: [first, second, ...]" there.'
    )


def _stated_occasions(study: Study) -> int | None:
    options = study.config.options
    if options.intervals:
        return len(options.intervals) + 1
    return sum(options.occasions) if getattr(options, "occasions", None) else None


def _with_a_row_each(animals: Table) -> Table:
    """If the table has a row for each animal and period, what changes gets a column for each period."""
    names = animals.labels("animal")
    if "period" not in animals or len(names.levels) == len(animals):
        return animals
    animals.require_unique("animal", "period")
    periods, size = animals.labels("period"), len(names.levels)
    rows = np.full((len(periods.levels), size), -1)
    rows[periods.codes, names.codes] = np.arange(len(animals))
    wide = animals.take(rows.max(axis=0)).with_columns({}, without=[animals.name("period")])
    for name in list(wide.columns):
        labels = animals.columns[name]
        filled, clashes = labels.one_row_each(names.codes, size)
        if not clashes.size or name in animals.doubts:
            wide.columns[name] = labels.take(filled)
            continue
        by_period = {f"{name}.{period}": own for period, own in zip(periods.levels, rows)}
        wide = wide.with_columns({heading: labels.take(own) for heading, own in by_period.items()}, [name])
    return wide


def read_yearly_histories(study: Study, table: Table, first_year: int, form: Form) -> Histories:
    """From a column of texts with a mark for each year."""
    years = TimeAxis.yearly(first_year, first_year + max(map(len, table.labels("history").levels)) - 1)
    return _read_texts(study, table, "history", None, form, Schedule(years, [["1"]] * len(years)))


def _read_texts(
    study: Study,
    table: Table,
    column: str,
    animals: Table | None,
    form: Form,
    schedule: Schedule | None = None,
) -> Histories:
    table = table.take(np.lexsort([labels.sorted().codes for labels in table.columns.values()][::-1]))
    frequency = read_frequencies(table)
    if "group" in table and (
        empty := set(table["group"].cells()) - set(table["group"].cells()[frequency != 0])
    ):
        study.cautions.append(
            Finding(
                "empty_group",
                f"{table.source}: group {listed(sorted(empty))} has no animals, and is left out.",
            )
        )
    table, frequency = table.take(np.flatnonzero(frequency)), frequency[frequency != 0]
    if not len(table):
        raise InputError(f"{table.source}: there are no animals. Give the history of each one that was seen.")
    lengths = np.array([len(text) for text in table.labels(column).levels])[table.labels(column).codes]
    marks = Counter(lengths.tolist()).most_common(1)[0][0]
    schedule = schedule or _schedule_of_texts(study, table, column, marks, form)
    query_dated_columns(study, table, schedule, form)
    seen, surveyed, states, recoveries = decode(table, column, schedule, form)
    table.refuse(
        seen.sum(axis=1) == 0, column, '"{}" has no capture. Delete it: animals never seen are estimated.'
    )
    if "animal" in table:
        table.labels("animal")
        table.require_unique("animal")
    if not form.with_recoveries:
        query_live_and_dead(study, table, seen, form)
    lost = (frequency < 0) | (_flags(table, "lost") == 1)
    if recoveries:
        message = '"{}" is both lost on capture and found dead later. Correct the history or its frequency.'
        table.refuse(lost & (recoveries.interval >= 0), column, message)
    basics = table, animals, schedule, np.arange(len(table)), None, seen, surveyed, abs(frequency), lost
    return _in_one_state_a_period(Histories(*basics, list(form.states), states, recoveries), column)


def _schedule_of_texts(study: Study, table: Table, column: str, marks: int, form: Form) -> Schedule:
    if not form.with_recoveries:
        return read_schedule(study, None, form.population, marks)
    if marks % 2:
        raise InputError(
            f"{table.source}: with a formula for reporting, a history has two marks a period, for live and "
            f"dead (MARK's LDLD), and these have {marks}. For live captures alone, remove that formula."
        )
    schedule = read_schedule(study, None, form.population, marks // 2)
    return ending_with_an_interval(study, schedule, is_listed=len(schedule.periods) == marks // 2 + 1)


def _in_one_state_a_period(histories: Histories, column: str) -> Histories:
    if histories.states is not None:
        differs = histories.seen & (histories.states != histories.state_in[:, histories.schedule.period_of])
        message = "this animal is in two states within one period. Keep one, or make each occasion a period."
        histories.table.refuse(differs.any(axis=1)[histories.record_of], column, message)
    return histories


def _flags(table: Table, column: str) -> Vector:
    """1 or 0, and NaN for an empty cell or an absent column."""
    if column not in table:
        return np.full(len(table), np.nan)
    words = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
    labels = table[column]
    flags = np.array([*(words.get(level.casefold(), np.nan) for level in labels.levels), np.nan])[
        labels.codes
    ]
    flags = np.where(np.isnan(flags), labels.numbers(), flags)
    table.refuse(
        (labels.codes >= 0) & ~np.isin(flags, (0, 1)), column, '"{}" is neither 1 nor 0. Correct it.'
    )
    return flags


def _read_long(study: Study, table: Table, animals: Table | None, form: Form) -> Histories:
    schedule, names = read_schedule(study, table, form.population), table.labels("animal")
    query_dated_occasions(study, table, schedule, form)
    is_dead = _dead_rows(table, form)
    if form.with_recoveries:
        schedule = ending_with_an_interval(study, schedule, is_listed=False)
    record, survey = names.codes, schedule.place(table)
    shape = len(names.levels), schedule.period_of.size
    if shape[0] * shape[1] > _MOST_CELLS:
        raise InputError(
            f"{table.source}: {shape[0]:,} animals by {shape[1]:,} occasions is over the limit of "
            f'{_MOST_CELLS:,}. Check the column "occasion", or pool occasions.'
        )
    detected = _flags(table, "detected") if "detected" in table else np.ones(len(table))
    seen, surveyed, caught = np.zeros(shape, bool), np.ones(shape, bool), (detected == 1) & ~is_dead
    unsought = np.isnan(detected) & ~is_dead
    surveyed[record[unsought], survey[unsought]] = False
    if form.with_recoveries:
        surveyed[:, -1] = False
    seen[record[caught], survey[caught]] = True
    table.refuse(
        (seen.sum(axis=1) == 0)[record],
        "animal",
        '"{}" has no capture. Delete it: animals never seen are estimated.',
    )
    table.refuse(
        ~caught & ~is_dead & seen[record, survey],
        "animal",
        '"{}" is seen on this occasion in another row. Keep one.',
    )
    if caught.sum() > seen.sum():
        study.cautions.append(
            Finding(
                "repeated_rows",
                f"{table.source}: {caught.sum() - seen.sum()} rows repeat a sighting of an animal on the "
                "same occasion. Each animal counts once an occasion.",
            )
        )
    if "detected" not in table and seen.all():
        study.cautions.append(
            Finding(
                "rows_taken_as_captures",
                f"{table.source}: each row is taken as a capture, so every animal was caught on every "
                'occasion. If a column says whether it was, name it in the config, as "columns: '
                '{detected: YourName}".',
            )
        )
    removed = _flags(table, "lost") == 1
    last = shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
    if removed.any():
        message = "the loss of an animal must be on its last capture. Correct this row, or the later ones."
        table.refuse(removed & (survey != last[record]), "lost", message)
    lost = np.isin(np.arange(shape[0]), record[removed])
    histories = Histories(table, animals, schedule, record, survey, seen, surveyed, np.ones(shape[0]), lost)
    if form.states:
        histories = _in_one_state_a_period(_with_states(histories, form, caught), "state")
    return _with_recoveries(histories, is_dead) if form.with_recoveries else histories


def _dead_rows(table: Table, form: Form) -> Mask:
    """Those of a long table that are recoveries. To the robust design, `dead` is a column like any other."""
    if form.population == "robust":
        return np.zeros(len(table), bool)
    is_dead = _flags(table, "dead") == 1
    if not form.with_recoveries:
        table.refuse(
            is_dead,
            "dead",
            "this animal is dead, and the row would count as a live capture. For recoveries, give the model "
            'cjs a formula for reporting. If it died on capture, name this column "lost".',
        )
    return is_dead


def _with_states(histories: Histories, form: Form, caught: Mask) -> Histories:
    """From a long table, whose rows `caught` are captures."""
    table, record, survey = histories.table, histories.record_of, histories.survey_of
    assert survey is not None
    if "state" not in table:
        raise InputError(
            f'{table.source}: with options.states, each capture needs a column "state". Add it, or name '
            'yours in the config, as "histories: {path: ..., columns: {state: YourName}}".'
        )
    state = table["state"].recode(form.states)
    table.refuse(
        caught & ~np.isin(state, form.observable),
        "state",
        f'"{{}}" is not a state in which animals are seen: {listed(form.letters)}. Correct it, or '
        "options.states.",
    )
    states = np.zeros(histories.seen.shape, np.int8)
    states[record[caught], survey[caught]] = state[caught]
    message = 'this animal is in "{}" here, and in another state on the same occasion. Keep one.'
    table.refuse(caught & (states[record, survey] != state), "state", message)
    return replace(histories, state_names=list(form.states), states=states)


def _with_recoveries(histories: Histories, is_dead: Mask) -> Histories:
    """From a long table. A recovery's period is the last before the animal died."""
    table, record, survey = histories.table, histories.record_of, histories.survey_of
    assert survey is not None
    interval = np.full(len(histories), -1)
    interval[record[is_dead]] = survey[is_dead]
    is_after_death = (interval >= 0)[:, None] & (np.arange(histories.seen.shape[1]) > interval[:, None])
    is_wrong = (histories.seen & is_after_death).any(axis=1) | histories.lost
    table.refuse(
        is_dead & (is_wrong[record] | (interval[record] != survey)),
        "dead",
        "this animal is also caught later, lost on capture, or found dead in another period. Correct it.",
    )
    looked = np.ones((len(histories), histories.seen.shape[1] - 1), bool)
    return replace(histories, recoveries=Recoveries(interval, looked))
