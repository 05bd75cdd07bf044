"""Workbooks, compressed and typed files, encodings, and tables in several parts."""

import bz2
import datetime
import gzip
import io
import lzma
import re
import shutil
import subprocess
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from field_files import (
    codes,
    config_of,
    counts_read,
    design,
    following,
    point_counts,
    refusal,
    rows_of,
    saved,
    warning,
    workbook,
)
from support import EXAMPLES, model_of, tiny_fit

from mcmc_engine.models.loading import load_config

COUNTS = point_counts()
RIGHT = counts_read(model_of(config_of(COUNTS)))
YEARLY = point_counts(periods=[2019, 2020])
RIGHT_BY_YEAR = counts_read(model_of(config_of(YEARLY)))
BOOKS = pytest.mark.parametrize("suffix", [".xlsx", ".xls", ".ods"])


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("counts.csv", content)
    return file.getvalue()


@pytest.mark.parametrize(
    ("suffix", "pack"), [("gz", gzip.compress), ("bz2", bz2.compress), ("xz", lzma.compress), ("zip", zipped)]
)
def test_a_compressed_file(suffix, pack, tmp_path):
    packed = pack(COUNTS.to_csv(index=False).encode())
    assert counts_read(model_of(config_of(saved(tmp_path, packed, f"counts.csv.{suffix}")))) == RIGHT
    assert "cannot unpack" in refusal(config_of(saved(tmp_path, packed[:-30], f"cut.csv.{suffix}")))


@pytest.mark.parametrize(
    ("content", "name", "kind"),
    [
        (b"SQLite format 3\0", "a.db", "SQLite"),
        (b"\x03\x7b", "a.dbf", "dBase"),
        (b'[{"site": 1}]', "a.txt", "JSON"),
    ],
)
def test_a_format_that_is_not_read_is_named(content, name, kind, tmp_path):
    assert kind in refusal(config_of(saved(tmp_path, content, name)))


def as_in_r(cells):
    return cells.astype(float) if cells.dtype.kind in "if" else cells.astype(pd.StringDtype("python"))


def save_as(form, frame, path):
    path = path.with_suffix(f".{form}")
    if form == "parquet":
        pytest.importorskip("pyarrow")
        frame.to_parquet(path)
    elif form == "rds":
        pytest.importorskip("rdata").write_rds(
            path, pd.DataFrame({name: as_in_r(cells) for name, cells in frame.items()})
        )
    else:
        workbook(path, {"Read me": [["Field data"]], "Data": rows_of(frame)})
    return str(path)


def smallest_examples():
    by_model = {}
    for path in EXAMPLES.rglob("*.yaml"):
        if re.search("^model: ", path.read_text(), re.MULTILINE) and not list(path.parent.glob("*.py")):
            config = load_config(path)
            files = [path.parent / (e["path"] if isinstance(e, dict) else e) for e in config.data.values()]
            if all(file.suffix == ".csv" and ";" not in file.read_text("latin-1")[:99] for file in files):
                by_model.setdefault(config.model.name, []).append(
                    (sum(f.stat().st_size for f in files), path)
                )
    return [pytest.param(min(paths)[1], id=name) for name, paths in sorted(by_model.items())]


@pytest.mark.parametrize("form", ["xlsx", "xls", "ods", "parquet", "rds"])
@pytest.mark.parametrize("example", smallest_examples())
def test_every_models_tables_read_alike_in_each_format(example, form, tmp_path):
    settings = {}
    for name, entry in load_config(example).data.items():
        file = example.parent / (entry["path"] if isinstance(entry, dict) else entry)
        frame = pd.read_csv(file, dtype={"history": str, "ch": str})
        settings[f"data.{name}.path"] = save_as(form, frame, tmp_path / name)
    plain, other = model_of(example), model_of(example, settings)
    assert codes(other) == codes(plain)
    for name, table in plain.study.tables.items():
        for column, labels in table.columns.items():
            read, numbers = other.study.tables[name][column], labels.numbers()
            assert ((read.cells() == labels.cells()) | (read.numbers() == numbers)).all(), (name, column)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_what_r_itself_saves(tmp_path):
    script = """
        d <- data.frame(site = c("a", "b", "c"), visit = 1L, count = c(1L, NA, 0L),
            cover = factor(c("low", "high", "low"), c("low", "high")), date = as.Date("2020-05-01") + 0:2,
            at = as.POSIXct("2020-05-01 06:15", tz = "Europe/Warsaw"))
        saveRDS(d, "d.rds"); other <- d[1, ]; save(d, other, file = "d.RData")
        saveRDS(matrix(c(1L, NA, 3L, 0L), 2, dimnames = list(c("a", "b"), NULL)), "y.rds", compress = "xz")
    """
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    model = model_of(config_of({"path": str(tmp_path / "d.rds"), "levels": "stored"}, abundance="~ cover"))
    table = model.study.tables["counts"].to_frame()
    assert table.iloc[1].tolist() == ["b", "1", "", "high", "2020-05-02", "2020-05-01 06:15"]
    assert design(model, "abundance").names == ["Intercept", "cover[high]"]
    config = config_of(str(tmp_path / "d.RData"))
    assert counts_read(tiny_fit(following(config, refusal(config), "sheet"))) == counts_read(model)
    matrix = model_of(config_of({"path": str(tmp_path / "y.rds"), "columns": {"count": "V"}}))
    assert counts_read(matrix) == {("a", "1"): "1", ("b", "1"): "", ("a", "2"): "3", ("b", "2"): "0"}


def test_rs_integer_na_is_missing():
    counts = COUNTS.assign(wind=np.where(COUNTS.index == 4, -(2**31), COUNTS.wind).astype(np.int32))
    assert 'row 5, column "wind": this is empty' in refusal(config_of(counts, detection="~ wind"))


def test_matrices_with_row_names(tmp_path):
    def matrix(column):
        table = COUNTS.pivot(index="site", columns="visit", values=column).add_prefix("o")
        return saved(tmp_path, table.rename_axis(index="").to_csv(), f"{column}.csv")

    sites = pd.DataFrame({"height": range(24)}, COUNTS.site.unique().tolist())
    for wind in ["o1", "o2", "o3"], "o":
        config = config_of({"path": matrix("count"), "columns": {"count": "o"}}, detection="~ wind + height")
        config["data"] |= {"visits": {"path": matrix("wind"), "columns": {"wind": wind}}, "sites": sites}
        model = model_of(config)
        assert counts_read(model) == RIGHT and not codes(model)
        assert ([COUNTS.wind, np.repeat(range(24), 3)] == design(model, "detection").matrix[:, 1:].T).all()


def test_row_numbers_are_not_matched_to_named_sites_in_silence(tmp_path):
    config = config_of(COUNTS.assign(site=np.repeat(range(1, 25), 3)))
    config["data"]["sites"] = saved(tmp_path, pd.DataFrame({"plot": range(24, 0, -1)}, range(1, 25)).to_csv())
    assert codes(model_of(config)) == ["row_numbers_as_sites"]
    assert "look like a row of counts" in refusal(config_of(saved(tmp_path, "3,0,2\n1,1,0\n2,4,1\n")))


@BOOKS
def test_a_sheet_for_each_year(suffix, tmp_path):
    sheets = {
        f"Birds {year}": rows_of(
            table.pivot(index="site", columns="visit", values="count").add_prefix("y").reset_index()
        )
        for year, table in YEARLY.groupby("period")
    }
    sheets["Birds 2020"] = [[*row, None if at else "y4"] for at, row in enumerate(sheets["Birds 2020"])]
    config = config_of(workbook(tmp_path / f"book{suffix}", {"Notes": [["Read me"]], **sheets}))
    message = refusal(config)
    assert "Birds 2019, Birds 2020" in message
    assert len(counts_read(tiny_fit(following(config, message, "sheet")))) == len(RIGHT)
    model = tiny_fit(following(config, message[message.index("together") :], "sheet"))
    assert {key: count for key, count in counts_read(model).items() if count} == RIGHT_BY_YEAR


def test_a_file_for_each_year_keeps_the_places_of_its_cells(tmp_path):
    for year, table in YEARLY.groupby("period"):
        saved(tmp_path, table.drop(columns="period"), f"counts_{year}.csv")
    config = config_of(str(tmp_path / "counts_*.csv"), "open_nmixture")
    assert counts_read(model_of(config)) == RIGHT_BY_YEAR
    saved(tmp_path, "site,visit,count\nP01,1,2\nP01,2,2?\n", "counts_2021.csv")
    assert 'counts_2021.csv, line 3, column "count"' in refusal(config)


def test_a_sheet_for_each_site(tmp_path):
    sheets = {site: rows_of(table.drop(columns="site")) for site, table in COUNTS.groupby("site")}
    entry = {"path": workbook(tmp_path / "book.xlsx", sheets), "sheet": "all", "names_as": "site"}
    assert counts_read(model_of(config_of(entry))) == RIGHT


@BOOKS
def test_a_hidden_sheet_yields_to_a_visible_one_and_a_twin_is_named(suffix, tmp_path):
    sheets = {"counts": rows_of(COUNTS.assign(count=1)), "Checked": rows_of(COUNTS)}
    model = model_of(config_of(workbook(tmp_path / f"a{suffix}", sheets, hidden=["counts"])))
    assert counts_read(model) == RIGHT and "counts (hidden)" in model.study.tables["counts"].notes[0]
    config = config_of(workbook(tmp_path / f"b{suffix}", sheets))
    assert not codes(tiny_fit(following(config, warning(model_of(config), "sheets_left_out"), "sheet")))


@BOOKS
def test_merged_cells_are_filled_down(suffix, tmp_path):
    blanked = COUNTS.assign(site=COUNTS.site.where(COUNTS.visit == 1))
    merges = [(row, row + 2, 0, 0) for row in range(1, len(COUNTS), 3)]
    model = model_of(config_of(workbook(tmp_path / f"a{suffix}", {"Data": rows_of(blanked)}, merges)))
    assert counts_read(model) == RIGHT and not codes(model)
    model = model_of(config_of(workbook(tmp_path / f"b{suffix}", {"Data": rows_of(COUNTS)}, [(4, 6, 2, 2)])))
    assert codes(model) == ["merged_counts"]


def test_merged_cells_saved_as_text_can_be_filled_down():
    config = config_of(COUNTS.assign(site=COUNTS.site.where(COUNTS.visit == 1)))
    assert counts_read(tiny_fit(following(config, refusal(config), "fill_down"))) == RIGHT


def test_a_formula_that_was_never_calculated_matters_only_if_used(tmp_path):
    path = workbook(tmp_path / "a.xlsx", {"Data": rows_of(COUNTS.assign(gust="=1+1"))})
    assert counts_read(model_of(config_of(path))) == RIGHT
    assert "cell E2: this formula has no value yet" in refusal(config_of(path, detection="~ gust"))


def test_bare_serials_of_a_1904_workbook(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx", {"date_1904": True}) as book:
        sheet, serial = book.add_worksheet(), (datetime.date(2019, 5, 13) - datetime.date(1904, 1, 1)).days
        for at, row in enumerate(rows_of(COUNTS.assign(date=serial))):
            sheet.write_row(at, 0, row)
    assert model_of(config_of(str(tmp_path / "a.xlsx"))).study.tables["counts"]["date"].levels == [
        "2019-05-13"
    ]


@pytest.mark.parametrize(
    ("encoding", "word"), [("iso-8859-2", "łąka"), ("windows-1251", "луг"), ("cp1252", "forêt")]
)
def test_a_guessed_encoding_is_queried_where_it_matters(encoding, word, tmp_path):
    text = COUNTS.assign(habitat=["bog", word] * 36).to_csv(index=False)
    assert not codes(model_of(config_of(saved(tmp_path, text.encode(encoding)))))
    config = config_of(saved(tmp_path, text.encode(encoding)), detection="~ habitat")
    choices = warning(model_of(config), "encoding_guessed").split(", or ")
    model = tiny_fit(following(config, next(c for c in choices if f"for {word}" in c), "encoding"))
    assert design(model, "detection").names[1] == f"habitat[{word}]" and not codes(model)
