"""What the marks of a history mean, and how to tell when a file is of another kind than its model takes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mcmc_engine.errors import InputError, listed
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Mask, Table
from mcmc_engine.surveys.histories import Recoveries, States
from mcmc_engine.surveys.history_texts import read_history_texts
from mcmc_engine.surveys.schedule import Population, Schedule

_LIVE_DEAD_EVIDENCE = 10  # captures with a later one; all would be in odd places once in 1,000 studies
_MARKS = "01."  # not met, met, and not looked for


@dataclass(frozen=True)
class Form:
    """The kind of histories that a model takes."""

    population: Population
    states: Sequence[str] = ()
    unobservable: Sequence[str] = ()
    with_recoveries: bool = False

    @property
    def observable(self) -> list[int]:
        return [k for k, name in enumerate(self.states) if name not in self.unobservable] or [0]

    @property
    def letters(self) -> list[str]:
        """What a history may say of a capture."""
        return [self.states[k] for k in self.observable] if self.states else ["1"]


ROBUST_DESIGN = Form("robust")


def decode(
    table: Table, column: str, schedule: Schedule, form: Form
) -> tuple[Mask, Mask, States | None, Recoveries | None]:
    """Where each row's animals were seen and were looked for, in what state, and when found dead."""
    if words := [name for name in form.letters if len(name) > 1]:
        raise InputError(
            f"{table.source}: a history has one letter for each capture, so it cannot hold the state "
            f'"{words[0]}". Give options.states the letters that the histories use.'
        )
    live, dead = ["0", ".", *form.letters], _MARKS if form.with_recoveries else [""]
    surveys = schedule.period_of.size - form.with_recoveries
    each = "two marks" if form.with_recoveries else "one mark"
    stated = "options.occasions" if form.population == "robust" else "any periods table or options.intervals"
    said = read_history_texts(
        table,
        column,
        [first + second for first in live for second in dead],
        surveys,
        _bad_mark(table, column, form),
        f'"{{}}" does not have {each} for each of the {surveys} occasions. Check it and {stated}. '
        "Spreadsheets and pandas drop leading zeros unless the column is text.",
    )
    alive, found = np.divmod(said, len(dead))
    recoveries = None
    if form.with_recoveries:
        recoveries = _recoveries(table, column, alive >= 2, found)
        alive = np.pad(alive, ((0, 0), (0, 1)), constant_values=live.index("."))
    states = np.array([0, 0, *form.observable], np.int8)[alive] if form.states else None
    return alive >= 2, alive != live.index("."), states, recoveries


def _recoveries(table: Table, column: str, seen: Mask, found: States) -> Recoveries:
    is_found = found == _MARKS.index("1")
    is_dead = np.cumsum(is_found, axis=1) > is_found
    table.refuse(
        (is_dead & (seen | is_found)).any(axis=1),
        column,
        '"{}" is met again after a 1 in an even place, which is a death in MARK\'s live–dead form (LDLD). '
        "Correct it or, if these are live captures alone, remove the formula for reporting.",
    )
    return Recoveries(np.where(is_found.any(axis=1), is_found.argmax(axis=1), -1), found != _MARKS.index("."))


def _bad_mark(table: Table, column: str, form: Form) -> str:
    """The message for a history with a mark that has no meaning here."""
    texts = table.labels(column).levels
    strange = sorted(set("".join(texts)) - {"0", ".", *form.letters})
    if form.states:
        cure = f"Write 0, a dot, or one of the states in which animals are seen: {listed(form.letters)}."
        if strange == ["1"] and not form.with_recoveries:
            cure += " If a 1 is a dead recovery, add a formula for reporting."
        return f'"{{}}" is not a history of options.states. {cure}'
    message = '"{}" is not a history. Write 1 for seen, 0 for not seen, and a dot for not surveyed.'
    if strange and all(mark.isalnum() for mark in strange):
        states = ", ".join(sorted(set("".join(texts)) - {"0", "."}))
        option = f"options: {{states: [{states}]}}"
        message += f' If these are multistate histories, fit the model cjs with "{option}".'
    return message


def query_live_and_dead(study: Study, table: Table, seen: Mask, form: Form) -> None:
    """MARK's live–dead histories have two marks an occasion, and nothing follows a 1 in the second."""
    is_followed = seen & (np.cumsum(seen[:, ::-1], axis=1)[:, ::-1] > 1)
    by_first, by_second = is_followed[:, ::2].sum(), is_followed[:, 1::2].sum()
    if seen.shape[1] % 2 == 0 and seen.shape[1] > 2 and by_second == 0 and by_first >= _LIVE_DEAD_EVIDENCE:
        text = (
            f"{table.source}: no animal is seen again after a 1 in an even place, as in MARK's live–dead "
            "and known-fate files, where that 1 is a death. Here it is read as a live capture. Give live "
            "captures alone, with one mark an occasion, or fit the model cjs with a formula for reporting."
        )
        doubts = table.query("live_dead_histories", text)
        if doubts and form.population != "robust":
            raise InputError(*doubts)
        study.add_cautions(doubts)
