"""The order in time of labels such as May, Spring 2015 or S2. An order that is a guess gets a warning."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcmc_engine.errors import listed
from mcmc_engine.inputs.headers import YEAR
from mcmc_engine.inputs.labels import as_yaml
from mcmc_engine.inputs.months import month_number, season_month
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import PERIOD_KEYS, Labels, Table, sort_labels

_PIECE = re.compile(r"[0-9]+|[^\W\d_]+")
_YEAR_MONTH = re.compile(r"(?:19|20)\d\d-(?:0[1-9]|1[0-2])", re.ASCII)
_MOST_SESSIONS = 4
_UNKNOWN = "nothing in these labels tells their order in time"


class Order(NamedTuple):
    labels: list[str]
    doubt: str = ""  # why it may be wrong
    months: Sequence[int] = ()  # when each falls, if the labels name months


def has_path_over(study: Study, column: str) -> bool:
    """Whether a formula has a term such as rw1(period), for which the order of these labels matters."""
    path = re.compile(rf"\b(?:rw1|rw2|ar1|gp)\s*\(\s*`?{column}\b", re.IGNORECASE)
    return any(path.search(text) for text in study.config.formulas.values())


def in_time_order(study: Study, tables: Sequence[Table], column: str) -> list[str]:
    """The labels that these tables have in this column, earliest first."""
    table, labels = tables[0], sort_labels({level for each in tables for level in each.labels(column).levels})
    if table[column].is_declared:
        return [level for level in table[column].levels if level in labels]
    order = time_order(labels)
    if not table.knows_calendar and order.labels != labels:
        order = Order(labels, "this run was made when such labels were sorted by the alphabet")
    if order.doubt:
        cure = f'"levels: {{{column}: [{", ".join(map(as_yaml, order.labels[:24]))}]}}"'
        if table.provenance(column).headings.levels[0] in table.stored_levels:
            cure = '"levels: stored"'
        text = (
            f"{table.source}: {column} is taken to run {listed(order.labels, 12)}, but {order.doubt}. Give "
            f"the order in this table's entry in the config, as {cure}."
        )
        study.add_cautions(table.query("order_in_time_guessed", text))
    if len(set(np.diff(order.months))) > 1 and column in PERIOD_KEYS:
        text = (
            f"{table.source}: the months {listed(order.labels, 12)} are unevenly spaced, but each step is "
            f'taken as equal. To honour them, give each {column} a date in a table "{column}s".'
        )
        if not getattr(study.config.options, "intervals", None):
            study.add_cautions(table.query("uneven_months", text))
    return order.labels


def time_order(labels: list[str]) -> Order:
    """labels come sorted as people count."""
    column = Labels.of(labels)
    if len(labels) < 2 or np.isfinite(column.numbers()).all() or np.isfinite(column.days()).all():
        return Order(labels)
    pieces = [_PIECE.findall(label.casefold()) for label in labels]
    years = [next((int(piece) for piece in own if YEAR.fullmatch(piece)), 0) for own in pieces]
    words = [
        [piece for piece in own if not piece.isdigit() and piece != "de"] for own in pieces
    ]  # mayo de 2019
    numbers = [[int(piece) for piece in own if piece.isdigit()] for own in pieces]
    if all(len(own) == 1 and month_number(own[0]) for own in words):
        return _by_month(labels, [month_number(own[0]) for own in words], years, numbers)
    # 2019-01 and 2019-02 may as well be a year's first and second sessions.
    if all(map(_YEAR_MONTH.fullmatch, labels)) and max(month for _, month in numbers) > _MOST_SESSIONS:
        return Order(labels, months=[12 * year + month for year, month in numbers])
    if all(years) and len(set(years)) == len(years):
        return Order(_by(labels, years))
    if all(len(own) == 1 and season_month(own[0]) for own in words):
        years = years if all(years) else [own[0] if own else 0 for own in numbers]
        keys = [(year, season_month(own[0])) for year, own in zip(years, words)]
        if len(set(years)) == len(years):
            return Order(_by(labels, years))
        return Order(_by(labels, keys), "that holds only for a northern year that starts in spring")
    are_alike = all(own == words[0] for own in words) and len(set(map(len, numbers))) == 1
    if are_alike and all(years):
        return Order(_by(labels, list(zip(years, numbers))))
    if are_alike and sum(len(set(place)) > 1 for place in zip(*numbers)) == 1:
        return Order(labels)
    if all(re.fullmatch(r"\d+[ ._-]?[a-z]?", label.casefold()) for label in labels):
        return Order(labels)
    return Order(_by(labels, years) if all(years) else labels, _UNKNOWN)


def _by(labels: list[str], keys: Sequence[object]) -> list[str]:
    return [label for _, _, label in sorted(zip(keys, range(len(labels)), labels))]


def _by_month(labels: list[str], months: list[int], years: list[int], numbers: list[list[int]]) -> Order:
    if all(years):
        times = [12 * year + month for year, month in zip(years, months)]
        return Order(_by(labels, times), months=sorted(times))
    if any(years) or len(set(map(len, numbers))) > 1:
        return Order(_by(labels, months), _UNKNOWN)
    if numbers[0]:
        by_year, by_day = _by(labels, list(zip(numbers, months))), _by(labels, list(zip(months, numbers)))
        return Order(by_year, "" if by_year == by_day else "their numbers may be days and not years")
    # A field season starts after the longest break in it.
    calendar = sorted(months)
    breaks = np.diff(calendar, prepend=calendar[-1] - 12)
    start = calendar[int(breaks.argmax())]
    times = [(month - start) % 12 for month in months]
    is_plain = start == calendar[0] and (breaks == breaks.max()).sum() == 1
    return Order(_by(labels, times), "" if is_plain else "they may start in another month", sorted(times))
