"""Program MARK's .inp files: `/* comment */ history frequency... covariate... ;` for each record.

The file does not say which of its numbers are groups' frequencies and which are covariates. `read_inp`
keeps them as numbered fields, and `name_fields` tells them apart once the config is known.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mcmc_engine.errors import InputError, listed
from mcmc_engine.inputs.table import LARGEST_COUNT, Labels, Table, to_number

_TOKEN = re.compile(r"/\*.*?(?:\*/|\Z)|\r\n|[\r\n;]|(?:(?!/\*)[^\s;\x1a])+", re.DOTALL)
_LINE_END = re.compile(r"\r\n|[\r\n]")
_HISTORY = re.compile(r"[0-9A-Za-z.]+")
_NO_SEMICOLON = 'this record does not end with ";". Add one.'
_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)
# MARK's summaries, by the words that open them.
_OTHER_KINDS = {
    "recovery matrix": "this is a recovery matrix, not capture histories. Write it as the table "
    '"recoveries" of the model integrated, or give each animal\'s history in the live–dead form (LDLD).',
    "known fate": "this is a summary of known fates, not capture histories. Give each animal's history in "
    "the live–dead form (LDLD).",
    "nest survival": "these are nest survival data, not capture histories. No model here takes them.",
}


class Word(NamedTuple):
    text: str
    line: int


def _error(source: str, line: int, message: str) -> InputError:
    return InputError(f"{source}, line {line}: {message}")


def _records(text: str, source: str) -> Iterator[list[Word]]:
    """The words of each record. A record may run over several lines, as in MARK."""
    line = 1
    words: list[Word] = []
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token.startswith("/*"):
            if len(token) < 4 or not token.endswith("*/"):
                raise _error(source, line, 'this comment is never closed. End it with "*/".')
            line += len(_LINE_END.findall(token))
        elif token[0] in "\r\n":
            line += 1
        elif token != ";":
            if words and line > words[-1].line and _resembles(token, words[0].text):
                raise _error(source, words[-1].line, _NO_SEMICOLON)
            words.append(Word(token, line))
        elif words:
            yield words
            words = []
    if words:
        raise _error(source, words[0].line, _NO_SEMICOLON)


def _line_ends(comment: re.Match[str]) -> str:
    return "".join(_LINE_END.findall(comment[0]))


def _resembles(word: str, history: str) -> bool:
    return len(word) == len(history) > 1 and set(word) <= {*history, "0", "1"}


def read_inp(text: str, source: str) -> Table:
    """The columns `history`, `field_1`, `field_2` and so on. What a history means is the model's business."""
    for heading, kind in _OTHER_KINDS.items():
        if match := re.search(rf"^\s*{heading}\s+group\b", _COMMENT.sub(_line_ends, text), re.I | re.M):
            raise _error(source, 1 + len(_LINE_END.findall(match.string[: match.end()])), kind)
    records = list(_records(text, source))
    if not records:
        raise InputError(f'{source}: there are no records. Give a line like "0110 1;" for each history.')
    on_one_line = [words for words in records if words[0].line == words[-1].line]
    width = Counter(map(len, on_one_line or records)).most_common(1)[0][0]
    for words in records:
        _check_record(words, width, source)
    names = ["history", *(f"field_{i}" for i in range(1, width))]
    columns = {name: Labels.of([word.text for word in cells]) for name, cells in zip(names, zip(*records))}
    return Table(source, columns, np.array([words[0].line for words in records], np.int64))


def _check_record(words: list[Word], width: int, source: str) -> None:
    history, *fields = words
    if len(words) > width and words[width].line > words[width - 1].line:
        raise _error(source, words[width - 1].line, _NO_SEMICOLON)
    if not _HISTORY.fullmatch(history.text):
        message = f'"{history.text[:60]}" is not a history. Correct it, or put it in a /* comment */.'
        raise _error(source, history.line, message)
    for field in fields:
        if math.isnan(to_number(field.text)):
            message = f'"{field.text[:60]}" is not a number. Correct it, or put it in a /* comment */.'
            raise _error(source, field.line, message)
    if not fields:
        raise _error(source, history.line, 'a record needs a history and a frequency, as in "0110 1;".')
    if len(words) != width:
        message = (
            f"this record has {len(fields)} numbers after its history, and most have {width - 1}. "
            "Give each record a frequency for every group, then every covariate."
        )
        raise _error(source, history.line, message)


def is_inp(table: Table) -> bool:
    return "history" in table and "field_1" in table


def name_fields(table: Table, groups: Sequence[str | int] | None, covariates: Sequence[str] | None) -> Table:
    """A row for each record and group: `history`, `frequency`, `group` if there are any, and covariates.

    Unnamed groups are 1, 2, ..., and unnamed covariates are covariate_1, covariate_2, ...
    """
    fields = [name for name in table.columns if name.startswith("field_")]
    levels = [str(group) for group in groups or ()]
    if groups:
        count = len(groups)
    else:
        count = _count_groups(table, fields) if covariates is None else len(fields) - len(covariates)
    if not 0 < count <= len(fields) or (covariates is not None and count + len(covariates) != len(fields)):
        raise InputError(
            f"{table.source}: each record has {len(fields)} numbers after its history. options.groups and "
            "options.covariates must name that many between them, with at least one frequency."
        )
    names = list(covariates or (f"covariate_{i + 1}" for i in range(len(fields) - count)))
    for given in (levels, ["history", "frequency", "group", *(name.casefold() for name in names)]):
        if "" in given or len(set(given)) < len(given):
            raise InputError(
                f"{table.source}: the names {listed([*levels, *names])} must be distinct, and none "
                "may be empty, history, frequency or group. Change options.groups or options.covariates."
            )
    for field in fields[:count]:
        numbers = table.numbers(field)
        table.refuse(
            (numbers != np.floor(numbers)) | (np.abs(numbers) > LARGEST_COUNT),
            field,
            '"{}" is not a number of animals. Correct it or, for a covariate, name it in options.covariates.',
        )
    rows = np.tile(np.arange(len(table)), count)
    columns = {
        "history": table["history"].take(rows),
        "frequency": Labels.of(np.concatenate([table[field].cells() for field in fields[:count]])),
    }
    if count > 1 or groups:
        levels = levels or [str(k + 1) for k in range(count)]
        columns["group"] = Labels(levels, np.repeat(np.arange(count), len(table)))
    columns |= {name: table[field].take(rows) for name, field in zip(names, fields[count:])}
    named = Table(table.source, columns, table.lines[rows], table.unit)
    named.inherit_choices(table)
    return named


def _count_groups(table: Table, fields: list[str]) -> int:
    """How many fields are frequencies, if the file leaves no doubt: every record must hold an animal."""
    numbers = np.column_stack([table.numbers(field) for field in fields])
    least = int((numbers != 0).argmax(axis=1).max()) + 1
    if least == len(fields) or (numbers[:, least] != np.floor(numbers[:, least])).any():
        return least
    raise InputError(
        f"{table.source}: each record has {len(fields)} numbers after its history, which may be groups' "
        'frequencies or covariates. Name them in order, as in "options: {groups: [female, male], '
        'covariates: [length]}".'
    )
