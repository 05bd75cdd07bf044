"""The files of an entry of `data`, each as a Table under the user's own headings."""

import bz2
import glob
import gzip
import io
import lzma
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.config import Origin
from mcmc_engine.inputs.data_frames import (
    is_parquet,
    is_r_object,
    read_parquet,
    read_r_object,
    table_of_frame,
)
from mcmc_engine.inputs.encoding import decode, query_guessed_text, read_bytes
from mcmc_engine.inputs.geo import RASTER_SUFFIXES, VECTOR_SUFFIXES
from mcmc_engine.inputs.geo.files import AREA, read_map
from mcmc_engine.inputs.grid import read_delimited
from mcmc_engine.inputs.headers import Recogniser
from mcmc_engine.inputs.labels import sort_labels
from mcmc_engine.inputs.limits import MAX_BYTES
from mcmc_engine.inputs.schema import Source
from mcmc_engine.inputs.sheets import is_workbook
from mcmc_engine.inputs.table import Table, TableSpec
from mcmc_engine.inputs.workbook import read_workbook
from mcmc_engine.kernels.compiler.collector import without_collecting

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ\0": lzma.open}
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_NOT_READ = {
    b"\x89HDF": "an HDF5 or NetCDF file",
    b"CDF\x01": "a NetCDF file",
    b"SQLite format": "an SQLite database",
    b"\0\x01\0\0Standard ": "an Access database",
    b"ARROW1": "a Feather file",
    b"%PDF": "a PDF file",
    b"$FL2": "an SPSS file",
    b"<stata_dta>": "a Stata file",
    b"MATLAB 5": "a MATLAB file",
    b"{\\rtf": "a rich-text document",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"<?xml": "an XML file",
    b"<html": "a web page",
    b"<!DOCTYPE": "a web page",
    b'[{"': "a JSON file",
    b'{"': "a JSON file",
}
_SUFFIXES_NOT_READ = {
    ".dbf": "a dBase file",
    ".sas7bdat": "a SAS file",
    ".dta": "a Stata file",
    ".docx": "a Word document",
    ".numbers": "a Numbers document",
    ".xlsb": "a binary workbook",
    ".json": "a JSON file",
    ".pkl": "a pickle",
}


class Part(NamedTuple):
    """One file or sheet."""

    table: Table
    name: str  # the sheet's title, or the file's name without its suffix
    separator: str | None = None  # None for typed cells
    is_parsed: bool = False  # by the model's own reader, and so tidy already


def read_parts(name: str, source: Source, spec: TableSpec, origin: Origin, wanted: Recogniser) -> list[Part]:
    if isinstance(source.path, pd.DataFrame):
        return [Part(table_of_frame(source.path, f'the DataFrame "{name}"'), name)]
    written = source.path if isinstance(source.path, list) else [source.path]
    paths = [path for each in written for path in _located(each, origin)]
    if len(set(map(os.path.abspath, paths))) < len(paths):
        raise origin.error(f"data.{name}", "a file is listed twice. Keep one.")
    with without_collecting():
        return [part for path in paths for part in _read_file(path, name, source, spec, wanted)]


def _located(written: str, origin: Origin) -> list[Path]:
    """A config written on Windows may part its folders with backslashes. A * stands for any text."""
    path = origin.path(written)
    if "\\" in written and not os.path.exists(path):
        path = origin.path(written.replace("\\", "/"))
    if "*" in path.name and not os.path.exists(path):
        pattern = glob.escape(str(path)).replace("[*]", "*")
        return list(map(Path, sort_labels(glob.glob(pattern)))) or [path]
    return [path]


def _read_file(path: Path, name: str, source: Source, spec: TableSpec, wanted: Recogniser) -> list[Part]:
    if path.suffix.lower() in (*RASTER_SUFFIXES, *VECTOR_SUFFIXES):
        return [Part(_table_of_map(path, source, spec), path.stem)]
    content = _unpacked(read_bytes(path, "table", MAX_BYTES), path)
    inner = Path(path.stem) if path.suffix.lower() in _COMPRESSED_SUFFIXES else path
    _refuse_other_formats(content, path, inner.suffix.lower())
    if is_workbook(content):
        sheets = read_workbook(content, str(path), source.sheet, name, wanted)
        return [Part(table, title if len(sheets) > 1 else inner.stem) for title, table in sheets.items()]
    if is_parquet(content):
        return [Part(read_parquet(content, str(path)), inner.stem)]
    if is_r_object(content, inner.suffix.lower()):
        return [Part(read_r_object(content, str(path), source.sheet, name), inner.stem)]
    text = decode(content, str(path), source.encoding)
    if parser := spec.parsers.get(inner.suffix.lower()):
        return [Part(parser(text, str(path)), inner.stem, is_parsed=True)]
    table, separator = read_delimited(text, str(path), wanted)
    if source.encoding is None:
        query_guessed_text(table, content)
    return [Part(table, inner.stem, separator)]


def _unpacked(content: bytes, path: Path) -> bytes:
    opener = next((opener for mark, opener in _COMPRESSED.items() if content.startswith(mark)), None)
    if opener is None and path.suffix.lower() == ".zip":
        opener = _only_member
    if opener is None:
        return content
    try:
        with opener(io.BytesIO(content)) as file:
            content = b""
            while len(content) <= MAX_BYTES and (more := file.read(MAX_BYTES // 10)):
                content += more
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: cannot unpack this ({error}). Give the table itself.") from None
    if len(content) > MAX_BYTES:
        raise InputError(
            f"{path}: this unpacks to over the limit of {MAX_BYTES / 1e6:g} MB. Split the study."
        )
    return content


def _only_member(content: io.BytesIO) -> Any:
    archive = zipfile.ZipFile(content)
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    if len(names) != 1:
        raise zipfile.BadZipFile(f"it holds {len(names)} files")
    return archive.open(names[0])


def _refuse_other_formats(content: bytes, path: Path, suffix: str) -> None:
    kind = next((kind for mark, kind in _NOT_READ.items() if content.startswith(mark)), None)
    if kind := kind or _SUFFIXES_NOT_READ.get(suffix):
        raise InputError(
            f"{path}: this is {kind}, not a text file or another kind that is read. Save the table as CSV, "
            ".xlsx, .xls, .ods, Parquet or .rds."
        )


def _table_of_map(path: Path, source: Source, spec: TableSpec) -> Table:
    """Cells need no names of their own, and a model that takes an area gets it in km²."""
    if isinstance(source.sheet, list):
        raise InputError(f"{path}: one layer of a map is read at a time. Name one with the key sheet.")
    frame = read_map(path, source.sheet)
    given = {*source.columns, *(name.casefold() for name in frame)}
    if spec.columns == ("cell",) and "cell" not in given:
        frame["cell"] = np.arange(1, len(frame) + 1)
    if spec.takes("area") and "area" not in given and AREA in frame:
        frame["area"] = frame[AREA]
    return table_of_frame(frame, str(path))
