"""The one reader of histories written as text, such as 0110, and of their frequencies."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.inputs.history_columns import with_history
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import HISTORY_COLUMNS, LARGEST_COUNT, Table, Vector


def history_column(table: Table) -> str | None:
    return next((name for name in HISTORY_COLUMNS if name in table), None)


def joined_histories(study: Study, table: Table, names: Sequence[str]) -> Table:
    """The table with these columns of 0 and 1 as one history."""
    joined = with_history(table, names)
    study.add_cautions(joined.cautions[len(table.cautions) :])
    return joined


def read_history_texts(
    table: Table, column: str, symbols: Sequence[str], occasions: int, bad_symbol: str, bad_length: str
) -> NDArray[np.int8]:
    """(rows, occasions): the place among `symbols` of what each history says of each occasion.

    The symbols are all of one width. The messages are for `Table.refuse`.
    """
    texts, width = table.labels(column), len(symbols[0])
    places = {symbol: place for place, symbol in enumerate(symbols)}
    coded = [
        [places.get(text[at : at + width], -1) for at in range(0, len(text), width)] for text in texts.levels
    ]
    table.refuse(np.array([-1 in row for row in coded], bool)[texts.codes], column, bad_symbol)
    table.refuse(np.array([len(row) != occasions for row in coded], bool)[texts.codes], column, bad_length)
    return np.array(coded, np.int8).reshape(-1, occasions)[texts.codes]


def read_frequencies(table: Table, columns: Sequence[str] = ("frequency", "freq")) -> Vector:
    """Negative for animals that were not released after their last capture, as in MARK."""
    column = next((name for name in columns if name in table), None)
    if column is None:
        return np.ones(len(table))
    frequency = table.numbers(column)
    table.refuse(
        (frequency != np.floor(frequency)) | (abs(frequency) > LARGEST_COUNT),
        column,
        '"{}" is not a number of animals. Give a whole number, negative for animals lost on capture.',
    )
    return frequency
