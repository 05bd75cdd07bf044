"""Totals and subtotals among the counts, known by their labels or by their sums."""

import re
from collections import Counter

import numpy as np

from mcmc_engine.errors import Finding, InputError
from mcmc_engine.inputs.labels import Mask, Vector
from mcmc_engine.inputs.table import PERIOD_KEYS, PLACE_KEYS, Table

CODE = "summary_row"
_BY_LABEL = "looks like a summary of other rows"
_TOTAL = re.compile(
    r"(.*\W)?(sub-?|grand ?)?tota(ls?|ux|le|al)(\W.*)?|(sum|summe|gesamt|razem|mean|average|all sites):?",
    re.IGNORECASE,
)
# These may also be the names of places or of people, so they are queried and not refused.
_STATISTIC = re.compile(
    r"(max(imum)?|min(imum)?|median|avg|sd|st\.? ?dev|overall|all( \w+)?|both|combined|pooled|σ|∑|"
    r"(zwischen|gesamt)summe|(gesamt|.* )ergebnis|insgesamt|mittel(wert)?|moyenne|promedio|gemiddelde|"
    r"sum of .*|.* (sum|summe|mean|average))[.:]?",
    re.IGNORECASE,
)
_PLAIN_TOTAL = re.compile(r"(sub-?|grand )?totals?|sum", re.IGNORECASE)
_POOLED = re.compile(rf"{_PLAIN_TOTAL.pattern}|both( sexes)?|all|combined|pooled", re.IGNORECASE)
_FROM_HEADINGS = ("site", *PERIOD_KEYS, "visit", "pass", "band", "seen_by")  # never empty in a wide table
_LEAST_ODD_TOTAL = 5  # smaller counts are the sums of their neighbours in one study of a hundred
_USUAL_SHARE = 0.7  # of the labels have one form, or fill one column, before a label that does not is odd
# The chances of a coincidence below which a sum is refused, or is queried. A row that dwarfs a long run
# of others needs less proof; one whose run starts just anywhere has had many chances, and needs more.
_CERTAIN, _LIKELY, _LIKELY_IF_HUGE = 1e-6, 1e-4, 3e-3
_LONG_RUN, _DWARFS, _LEAST_TOTAL = 5, 3, 12


def names_a_total(label: str) -> bool:
    return bool(_TOTAL.fullmatch(label))


def check_summary_rows(table: Table, community: str = "") -> list[Finding]:
    """Refuses a row that is surely a summary of others, and queries one that may be.

    community is the column of a community's species.
    """
    if CODE in table.confirmed:
        return []
    keys = [
        key
        for key in (*PLACE_KEYS, *PERIOD_KEYS, "visit", community)
        if key in table and table.name(key) not in table.doubts
    ]
    has_counts = "count" in table and table.name("count") not in table.doubts
    queries: list[Finding] = []
    for key in keys:
        labels = table.peek(key)
        for code in labels.used():
            if names_a_total(labels.levels[code]):
                raise InputError(_finding(table, key, code, _BY_LABEL))
    for key in keys:
        labels, others = table.peek(key), [other for other in keys if other != key]
        doubts = {}
        if key != "animal" and labels.used().size > 2:  # an animal may well be called Max
            doubts = {code: _BY_LABEL for code in labels.used() if _STATISTIC.fullmatch(labels.levels[code])}
        for code, size, is_certain in _sums(table, key, others) if has_counts else ():
            doubts[code] = f"has counts that are the sums of those of {size:,} others"
            if is_certain:
                raise InputError(_finding(table, key, code, doubts[code]))
        queries += [_finding(table, key, code, what) for code, what in doubts.items()]
    return queries + (_subheadings(table) if has_counts and "site" in keys else [])


def query_pooled_groups(table: Table) -> list[Finding]:
    """In a table of marked animals or of nests, a row for both sexes would add their animals again."""
    if not any(name in table for name in ("released", "young", "frequency", "freq")):
        return []
    form = _POOLED if "year" in table else _PLAIN_TOTAL
    for name, labels in table.columns.items():
        pooled = [code for code in labels.used() if form.fullmatch(labels.levels[code])]
        if pooled and labels.used().size > 1 and name not in table.doubts and CODE not in table.confirmed:
            return [_finding(table, name, pooled[0], _BY_LABEL)]
    return []


def _odd_labels(table: Table, key: str) -> Mask:
    """By code: a label of another form than most, or one whose rows lack what all the others have."""
    labels = table.peek(key)
    used, is_odd = labels.used(), np.zeros(len(labels.levels), bool)
    texts = "\n".join(labels.levels[code] for code in used)  # as one text, since there may be many
    forms = np.array(re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", texts)).split("\n"))
    usual, size = Counter(forms.tolist()).most_common(1)[0]
    if "0" in usual and size >= _USUAL_SHARE * used.size:
        is_odd[used] = forms != usual
    for name, column in table.columns.items():
        filled = np.bincount(labels.codes + 1, column.codes >= 0, is_odd.size + 1)[1:] > 0
        if name.casefold() != "count" and filled[used].mean() >= _USUAL_SHARE:
            is_odd |= ~filled
    return is_odd


def _subheadings(table: Table) -> list[Finding]:
    """In a wide table, a row with a word alone would be a site that was never visited, and be estimated."""
    sites = table.peek("site")
    others = [
        column.codes >= 0 for name, column in table.columns.items() if name.casefold() not in _FROM_HEADINGS
    ]
    is_bare = np.bincount(sites.codes + 1, np.any(others, axis=0), len(sites.levels) + 1)[1:] == 0
    if not is_bare[sites.used()].any():
        return []
    is_odd = _odd_labels(table.with_columns({}, without=set(table.columns) - {table.name("site")}), "site")
    codes = np.flatnonzero(is_bare & is_odd)
    if not codes.size:
        return []
    text = (
        f'"{sites.levels[codes[0]]}" is taken as a site that was never visited, and its animals are '
        "estimated. If it is a heading for the rows below, delete it."
    )
    return table.query(CODE, str(table.error(np.flatnonzero(np.isin(sites.codes, codes)), None, text)))


def _finding(table: Table, key: str, code: int, what: str) -> Finding:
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
    is_odd = _odd_labels(table, key)[order]
    for way in (in_file, in_file[::-1]):
        if sums := _odd_sums(prints[way], totals[way], is_odd[way]):
            return [(int(order[way[at]]), size, False) for at, size in sums]
    return []


def _odd_sums(prints: np.ndarray, totals: Vector, is_odd: Mask) -> list[tuple[int, int]]:
    """Small counts match by chance, so they must also be of an odd label and sum all since the last such.

    Gives the place of each, and how many it sums.
    """
    found, start = [], 0
    for at in np.flatnonzero(is_odd).tolist():
        is_telling = totals[at] >= _LEAST_ODD_TOTAL and np.count_nonzero(totals[start:at]) >= 2
        if is_telling and prints[start:at].sum() == prints[at]:
            found.append((at, at - start))
        start = at + 1
    return found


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
