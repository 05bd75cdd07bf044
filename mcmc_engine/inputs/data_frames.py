"""Tables whose cells have types: DataFrames, Parquet files, and the data frames and matrices that R saves."""

import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mcmc_engine.errors import InputError, listed
from mcmc_engine.inputs import cells
from mcmc_engine.inputs.grid import table_of_columns
from mcmc_engine.inputs.labels import Labels
from mcmc_engine.inputs.limits import refuse_oversize
from mcmc_engine.inputs.table import Table

_R_INTEGER_NA = -(2**31)


def table_of_frame(frame: pd.DataFrame, source: str) -> Table:
    """A named index is a column, and one of text is row names. A heading's levels are joined by dots."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif frame.index.name is None and frame.index.inferred_type == "string":
        frame = frame.reset_index(names="", allow_duplicates=True)
    if frame.empty:
        raise InputError(f"{source}: there are no rows of data. Give a row for each record.")
    refuse_oversize(source, *frame.shape)
    parts = (heading if isinstance(heading, tuple) else (heading,) for heading in frame.columns)
    header = [cells.tidy_text(".".join(filter(None, map(cells.text_of, heading)))) for heading in parts]
    columns = [_labels_of(series) for _, series in frame.items()]
    from_r = [name for name, labels in zip(header, columns) if str(_R_INTEGER_NA) in labels.levels]
    if from_r:
        columns = [c.respelled(["" if t == str(_R_INTEGER_NA) else t for t in c.levels]) for c in columns]
    table = table_of_columns(header, columns, np.arange(1, len(frame) + 1), source, "row")
    if from_r:
        table.notes.append(f"{_R_INTEGER_NA} in {listed(from_r)} is R's NA, and so is missing")
    _keep_factors(table, header, frame)
    filled = np.any(
        [np.zeros(len(table), bool), *(labels.codes >= 0 for labels in table.columns.values())], axis=0
    )
    if not filled.any():
        raise InputError(f"{source}: every cell is empty. Give a row for each record.")
    table.unfilled_rows = int((~filled).sum())
    return table if filled.all() else table.take(np.flatnonzero(filled))


def _labels_of(series: pd.Series) -> Labels:
    values = series.to_numpy()
    if values.dtype.kind in "iu" or values.dtype in (np.float32, np.float64):
        return Labels.of_numbers(values)
    return cells.tidy_labels([cell if type(cell) is str else cells.text_of(cell) for cell in series.tolist()])


def _keep_factors(table: Table, header: list[str], frame: pd.DataFrame) -> None:
    for name, (_, series) in zip(header, frame.items()):
        if isinstance(series.dtype, pd.CategoricalDtype):
            texts = [cells.text_of(level) for level in series.cat.categories]
            table.stored_levels[name] = list(cells.tidy_labels(texts).levels)


def is_parquet(content: bytes) -> bool:
    return content.startswith(b"PAR1") and content.endswith(b"PAR1")


def read_parquet(content: bytes, path: str) -> Table:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise InputError(
            f"{path}: reading Parquet needs the extra parquet. Install it with: pip install "
            "'mcmc-engine[parquet]'"
        ) from None
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        refuse_oversize(path, file.metadata.num_rows, file.metadata.num_columns)
        frame = file.read(use_threads=False, use_pandas_metadata=True).to_pandas(use_threads=False)
    except (ArrowException, OSError):
        raise InputError(f"{path}: this Parquet file is damaged. Save it again.") from None
    return table_of_frame(frame, path)


def is_r_object(content: bytes, suffix: str) -> bool:
    return suffix in (".rds", ".rda", ".rdata") or content.startswith((b"X\n\0\0\0", b"RDX2\n", b"RDX3\n"))


def read_r_object(content: bytes, path: str, sheet: Any, name: str) -> Table:
    """A data frame or a matrix. Among several, `sheet` or else the table's name chooses."""
    import rdata

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D"),
        "POSIXct": _local_times,
        "hms": lambda seconds, _: pd.to_timedelta(_floats(seconds), unit="s"),
        "integer64": lambda bits, _: _long_integers(bits),
    }
    try:
        with warnings.catch_warnings(action="ignore"):  # of classes, such as a tibble's, that add no data
            parsed = rdata.parser.parse_data(content, extension=".rda" if content[:2] == b"RD" else ".rds")
            saved = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    except Exception:  # rdata lets through whatever it meets in a damaged file
        raise InputError(
            f"{path}: this is not a whole R file of plain data. Save a data frame again, with saveRDS()."
        ) from None
    if isinstance(saved, Mapping):
        chosen = str(sheet if sheet is not None else next(iter(saved)) if len(saved) == 1 else name)
        if chosen not in saved:
            raise InputError(
                f"{path}: this holds {listed(saved)}. Name one in this table's entry in the config, as "
                f'"sheet: {next(iter(saved), "name")}".'
            )
        saved, path = saved[chosen], f'{path}, sheet "{chosen}"'
    return table_of_frame(_frame_of_r(saved, path), path)


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _long_integers(bits: Any) -> Any:
    values = np.asarray(bits, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)


def _local_times(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    """On the clock of their own time zone or, as R shows those without one, of this computer's."""
    zone = str(np.ravel(attributes.get("tzone", ""))[0]) or "tzlocal()"
    return pd.to_datetime(_floats(seconds), unit="s", utc=True).tz_convert(zone).tz_localize(None)


def _frame_of_r(saved: Any, path: str) -> pd.DataFrame:
    """With R's row names, and its names for the columns of a matrix that has none."""
    if isinstance(saved, pd.DataFrame):
        frame = saved
    elif getattr(saved, "ndim", 0) == 2:
        frame = saved.to_pandas() if hasattr(saved, "to_pandas") else pd.DataFrame(saved)
        if frame.columns.inferred_type != "string":
            frame.columns = [f"V{number + 1}" for number in range(frame.shape[1])]
    else:
        raise InputError(f"{path}: this is neither a data frame nor a matrix. Save one, with saveRDS().")
    return frame.rename_axis(index=None, columns=None)
