"""Writing results: never over a file unasked, never half a file, and never a label as a formula."""

import glob
import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import to_number
from mcmc_engine.storage.files import cannot_write, replace_file

PathLike = str | os.PathLike[str]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def input_files(study: Study) -> list[str]:
    """A study's config and the files of its tables, which no result may replace."""
    tables = [name for table in study.tables.values() for name in table.parts or [table.source]]
    return [study.config.origin.name, *(name.partition(', sheet "')[0] for name in tables)]


def require_free(path: Path, overwrite: bool, sources: Iterable[PathLike] = ()) -> None:
    """sources are the files that the result is made from, which not even `overwrite` may replace."""
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Name a file.")
    if path.exists() and any(os.path.exists(source) and path.samefile(source) for source in sources):
        raise InputError(
            f"{path}: the result is made from this file, so it cannot replace it. Choose another name."
        )
    if path.exists() and not overwrite:
        raise InputError(
            f"{path}: this file exists. Choose another name, or replace it with --overwrite "
            "(in Python, overwrite=True)."
        )
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist. Create it, or choose another.")


@contextmanager
def writing(path: Path, overwrite: bool, sources: Iterable[PathLike] = ()) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` once it is whole."""
    require_free(path, overwrite, sources)
    if path.exists() and not path.is_file():  # a pipe or a device, such as /dev/stdout
        yield path
        return
    real = path.resolve()
    partial = real.with_name(f".{real.name}.{os.getpid()}.partial")
    _remove_abandoned(real)
    try:
        try:
            yield partial
            replace_file(partial, real)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(cannot_write(path, "this file", error)) from None


def _remove_abandoned(path: Path) -> None:
    """The partial copies of this file that killed processes have left."""
    import psutil

    with suppress(OSError):
        for partial in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
            writer = partial.name.split(".")[-2]
            if writer.isdecimal() and not psutil.pid_exists(int(writer)):
                partial.unlink()


def as_text(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running a label. Numbers are left alone."""
    is_formula = isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) and math.isnan(to_number(cell))
    return f"'{cell}" if is_formula else cell


def csv_text(table: pd.DataFrame, header: bool = True) -> str:
    table = table.set_axis([as_text(name) for name in table.columns], axis=1)
    for place, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            table.isetitem(place, table.iloc[:, place].map(as_text))
    return table.to_csv(index=False, header=header, lineterminator="\r\n", float_format=_shortest)


def _shortest(number: float) -> str:
    return repr(float(number)).removesuffix(".0")


def csv_encoding(texts: Iterable[str]) -> str:
    """Excel misreads UTF-8 that has no byte-order mark. ASCII needs none, and some programs trip on one."""
    return "utf-8" if all(text.isascii() for text in texts) else "utf-8-sig"


def write_csv(table: pd.DataFrame, path: Path, overwrite: bool, sources: Iterable[PathLike] = ()) -> None:
    text = csv_text(table)
    with writing(path, overwrite, sources) as partial:
        partial.write_bytes(text.encode(csv_encoding([text])))


def readable(value: float, is_count: bool = False) -> str:
    """Three significant figures, or all of a whole part, for people to read."""
    if math.isnan(value):
        return "–"
    is_whole = (is_count or value == 0 or abs(value) >= 100) and abs(value) < 1e12
    return (f"{value:,.0f}" if is_whole else f"{value:#.3g}".removesuffix(".")).replace("-", "−")


def readable_probability(share: float) -> str:
    """A finite number of draws cannot show that anything is certain."""
    if share > 0.99:
        return "> 0.99"
    return "< 0.01" if share < 0.01 else f"{share:.2f}"
