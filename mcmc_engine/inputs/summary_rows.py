"""Totals and subtotals among the counts, known by their labels or by their sums."""

import re

import numpy as np

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.labels import Vector
from mcmc_engine.inputs.table import PERIOD_KEYS, PLACE_KEYS, Table

CODE = "summary_row"
_LABEL = re.compile(
    r"(.*\W)?(sub-?|grand ?)?tota(ls?|ux|le|al)(\W.*)?|(sum|summe|gesamt|razem|mean|average|all sites):?",
    re.IGNORECASE,
)
# The chances of a coincidence below which a sum is refused, or is queried. A row that dwarfs a long run
# of others needs less proof; one whose run starts just anywhere has had many chances, and needs more.
_CERTAIN, _LIKELY, _LIKELY_IF_HUGE = 1e-6, 1e-4, 3e-3
_LONG_RUN, _DWARFS, _LEAST_TOTAL = 5, 3, 12


def check_summary_rows(table: Table) -> list[str]:
    """Refuses a row that is surely a summary of others, and queries one that may be."""
    if CODE in table.confirmed:
        return []
    keys = [
        key
        for key in (*PLACE_KEYS, *PERIOD_KEYS, "visit")
        if key in table and table.name(key) not in table.doubts
    ]
    for key in keys:
        labels = table.peek(key)
        for code in labels.used():
            if _LABEL.fullmatch(labels.levels[code]):
                raise InputError(_finding(table, key, code, "looks like a summary of other rows"))
    if "count" not in table or table.name("count") in table.doubts:
        return []
    queries = []
    for key in (key for key in keys if key in (*PLACE_KEYS, "visit")):
        for code, size, is_certain in _sums(table, key, [other for other in keys if other != key]):
            finding = _finding(table, key, code, f"has counts that are the sums of those of {size:,} others")
            if is_certain:
                raise InputError(finding)
            queries.append(finding)
    return queries


def _finding(table: Table, key: str, code: int, what: str) -> str:
    labels = table.peek(key)
    text = f'{key} "{labels.levels[code]}" {what}, which would then count twice. Delete it.'
    rows = np.flatnonzero(labels.codes == code)
    return table.query(CODE, str(table.error(rows, "count" if key == "visit" else None, text)))[0]


def _sums(table: Table, key: str, others: list[str]) -> list[tuple[int, int, bool]]:
    """A label whose counts are its neighbours' added up, how many these are, and whether it is certain."""
    codes, counts = table.peek(key).codes, table.peek("count").numbers()
    rows = np.flatnonzero((codes >= 0) & (counts >= 0) & (counts < 1e9))
    order, first, place = np.unique(codes[rows], return_index=True, return_inverse=True)
    if order.size < 3:
        return []
    # Each label's counts become one number, which adds up as they do.
    weights = np.random.default_rng(0).integers(2**63, size=len(table), dtype=np.uint64)
    prints = np.zeros(order.size, np.uint64)
    np.add.at(prints, place, counts[rows].astype(np.uint64) * weights[table.key_of(*others)[rows]])
    totals = np.bincount(place, counts[rows]).astype(float)
    # A Poisson count near n is exactly n with a chance of 1 / √(2πn). The rows of one survey, such as its
    # bands or its animals, are matched only by their sum.
    _, example, survey = np.unique(table.key_of(key, *others)[rows], return_index=True, return_inverse=True)
    log_chances = np.bincount(
        place[example], -0.5 * np.log1p(2 * np.pi * np.bincount(survey, counts[rows]))
    ).astype(float)
    in_file = np.argsort(first)
    for way in (in_file, in_file[::-1]):
        if found := _sum_of_a_run(prints[way], totals[way], log_chances[way]):
            return [(int(order[way[found[0]]]), *found[1:])]
    whole = int(totals.argmax())
    if prints[[whole]] * np.uint64(2) == prints.sum(keepdims=True):
        is_certain = _verdict(log_chances[whole], totals[whole], np.delete(totals, whole), True)
        if is_certain is not None:
            return [(int(order[whole]), order.size - 1, is_certain)]
    return []


def _sum_of_a_run(prints: np.ndarray, totals: Vector, log_chances: Vector) -> tuple[int, int, bool] | None:
    """The first that is the sum of those just before it."""
    before = np.cumsum(prints) - prints
    starts = {value: at for at, value in reversed(list(enumerate(before.tolist())))}
    evidence = {0: 0.0}  # where a run may start: the table's top, or after a sum. The chances multiply.
    queried = None
    for at, wanted in enumerate((before - prints).tolist()):
        start = starts.get(wanted, at)
        if start >= at - 1 or np.count_nonzero(totals[start:at]) < 2:
            continue
        if start in evidence:
            log_chance = evidence[at + 1] = evidence[start] + log_chances[at]
        else:
            log_chance = log_chances[at] + np.log((at - start) * np.sum(totals >= totals[at]) ** 2)
        is_certain = _verdict(log_chance, totals[at], totals[start:at], start in evidence)
        if is_certain:
            return at, at - start, True
        if is_certain is not None:
            queried = queried or (at, at - start, False)
    return queried


def _verdict(log_chance: float, total: float, run: Vector, is_anchored: bool) -> bool | None:
    """True if certain, False if likely, and None if it may well be chance."""
    is_huge = run.size >= _LONG_RUN and total >= max(_DWARFS * run.max(), _LEAST_TOTAL)
    if log_chance < np.log(_LIKELY_IF_HUGE if is_huge else _CERTAIN):
        return True
    return False if log_chance < np.log(_LIKELY) or (is_huge and is_anchored) else None
