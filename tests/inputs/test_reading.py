"""An untidy file reads as the clean one does, and an ambiguous one names its cause."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from mcmc_engine import InputError
from mcmc_engine.inputs import limits
from mcmc_engine.inputs.config import Origin
from mcmc_engine.inputs.reading import read_table
from mcmc_engine.inputs.table import TableSpec

SPEC = TableSpec(("site", "visit", "count"), ("period",))
CLEAN = "site,visit,count,wind\n007,1,3,1.5\n7,1,,\nForêt d’or,2,0,-0.25\n"
CELLS = {
    "site": ["007", "7", "Forêt d’or"],
    "visit": ["1", "1", "2"],
    "count": ["3", "", "0"],
    "wind": ["1.5", "", "-0.25"],
}
FROM_R = '"site","visit","count","wind"\n"1","007",1,3,1.5\n"2","7",1,NA,NA\n"3","Forêt d’or",2,0,-0.25'
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, spec=SPEC, file="counts.csv", **keys):
        (tmp_path / file).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table("counts", {"path": file, **keys}, spec, Origin(folder=tmp_path))

    return read


def cells(table, columns=CELLS):
    return {name: table[name].cells().tolist() for name in columns}


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


UNTIDY = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons and decimal commas": SEMICOLONS,
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("-0.25", '"-0,25"'),
    "Excel's separator line": "sep=;\n" + SEMICOLONS,
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a BOM": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ê", "e\u0302"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "title": "Count of birds at each site and visit, 2019\n\n" + CLEAN,
    "padded title": "Birds,,,\nSite,North farm,,\n,,,\n" + CLEAN,
    "comments": "# by site, visit\n" + CLEAN.replace("\n7,", "\n# rain, then sun\n7,"),
    "fenced": f"```csv\n{CLEAN}```\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "trailing separators": CLEAN.replace("\n", ",\n").replace("wind,", "wind"),
    "spaces": CLEAN.replace(",", " ,\xa0 "),
    "capitals": CLEAN.replace("site,visit,count,wind", "SITE,Visit,Count,WIND"),
    "NA": CLEAN.replace("1,,", "1,NA,."),
    "other gaps": CLEAN.replace("1,,", "1,NaN,#N/A"),
    "3.0": CLEAN.replace(",1,3,", ",1.0,3.0,").replace(",1,,", ",1.0,,").replace(",2,0,", ",2.0,0.0,"),
    "full-width digits": CLEAN.replace(",1,3,", ",１,３,"),
    "typeset minus": CLEAN.replace("-", "−"),
    "repeated header": CLEAN.replace("\n7,", "\nsite,visit,count,wind\n7,"),
    "footnote": CLEAN + "\nCounted by the bird club\n",
    "short row": CLEAN.replace("1,,", "1"),
    "write.csv": '"",' + FROM_R,
    "write.table": FROM_R.replace(",", " "),
}


@pytest.mark.parametrize("form", UNTIDY)
def test_an_untidy_file_equals_the_clean_one(read, form):
    assert cells(read(UNTIDY[form])) == CELLS


@pytest.mark.parametrize("form", ["footnote", "short row"])
def test_a_guess_about_a_row_comes_with_a_warning(read, form):
    assert len(read(UNTIDY[form]).cautions) == 1
    assert not read(CLEAN).cautions


def test_errors_count_lines_past_titles_gaps_and_cells_of_several_lines(read):
    table = read('Birds\n\nsite,visit,count,note\nA,1,2,"rain\nthen sun"\n\nB,1,3?,\n')
    with pytest.raises(InputError, match=r'counts.csv, line 7, column "count": "3\?" is not a whole number'):
        table.counts("count", empty="a missed visit")


def test_a_renamed_column_keeps_its_heading_in_errors_and_formulas(read):
    table = read("Plot,visit,n\nA,1,x\n", columns={"site": "plot", "count": "N"})
    assert cells(table, ["site", "Plot"]) == {"site": ["A"], "Plot": ["A"]}
    with pytest.raises(InputError, match='line 2, column "n"'):
        table.counts("count")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "this is empty"),
        ("site,visit,count\n", "no rows of data"),
        ("plot,visit,n\nA,1,2\n", 'columns "site", "count" are missing; it has "plot", "visit", "n"'),
        ("site,visit,count,wind\nA,1,2,0,5\nB,1,2,1\n", "line 2: 5 cells under 4 headings"),
        ('site,visit,count\n"A,1,2\nB,1,2\nC",1,2\n', "line 2: a quotation mark opens here"),
        ('site,visit,count\nA,1,2\n"B,1,2\nC,1,2\n', "line 3: a quotation mark opens here"),
        ("site,visit,count\nA,1,2\nB,1,3\nTotal,,5\n", 'line 4: "Total" looks like a summary'),
        ("site,visit,count,count\nA,1,2,3\n", 'two columns are headed "count"'),
        ("site,visit,count,Count\nA,1,2,3\n", 'both "count" and "Count"'),
        (b"\x89HDF\r\n\x1a\n\x00\x01", "not a text file"),
        (b"\xd0\xcf\x11\xe0 an old workbook", "not a whole .xlsx workbook"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)["count"]


@pytest.mark.parametrize(
    ("column", "other", "keys", "expected"),
    [
        (["1,234", "2,5"], "1", {}, [1.234, 2.5]),
        (["1,234", "12"], "0,5", {}, [1.234, 12]),
        (["1,234", "12"], "0.5", {}, [1234, 12]),
        (["1.234", "12"], "0.5", {}, [1.234, 12]),
        (["1.234", "1.234,5"], "1", {}, [1234, 1234.5]),
        (["1,234,567", "1,234"], "1", {}, [1234567, 1234]),
        (["1 234,5", "1’000"], "1", {}, [1234.5, 1000]),
        (["1,234", "12"], "1", {"decimal": "comma"}, [1.234, 12]),
        (["1.234", "12"], "1", {"decimal": "comma"}, [1234, 12]),
        (["1.234", "12"], "0,5", {"decimal": "point"}, [1.234, 12]),
        (["1,234", "12"], "1", {}, None),
        (["1.000", "12"], "1", {}, None),
        (["1.234", "12"], "0,5", {}, None),
    ],
)
def test_the_file_or_the_config_settles_the_decimal_mark(read, column, other, keys, expected):
    table = read(f"site;visit;count;x;z\nA;1;0;{column[0]};{other}\nB;1;0;{column[1]};1\n", **keys)
    if expected:
        assert table.numbers("x").tolist() == expected
    else:
        assert table.counts("count").tolist() == [0, 0]
        with pytest.raises(InputError, match=f'line 2, column "x": "{column[0]}" may be a decimal'):
            table["x"]


@pytest.mark.parametrize(
    ("written", "keys"),
    [
        (["2019-05-13", "2019-06-01"], {}),
        (["2019/5/13", "2019-06-01T00:00:00"], {}),
        (["13/05/2019", "01/06/2019"], {}),
        (["5/13/19", "6/1/19"], {}),
        (["20190513", "20190601"], {}),
        (["13.5.2019", "1.6.2019"], {}),
        (["13-May-19", "1st June 2019"], {}),
        (["May 13, 2019", "Jun 1 2019"], {}),
        (["2019-05-13", "01/06/2019"], {"dates": "dmy"}),
        (["2019-05-13", "06/01/2019"], {"dates": "mdy"}),
    ],
)
def test_dates_become_labels_in_order_of_time(read, written, keys):
    table = read(f'site,visit,count\nA,"{written[1]}",0\nA,"{written[0]}",1\n', **keys)
    assert table.labels("visit").levels == ["2019-05-13", "2019-06-01"]
    assert table["visit"].days().tolist() == [18048, 18029]


@pytest.mark.parametrize(
    ("written", "message"),
    [
        (["01/05/2019", "02/06/2019"], 'line 2, column "visit": "01/05/2019" may have the day first'),
        (["13/05/2019", "05/14/2019"], "among dates with the day first and dates with the month first"),
        (["2019-05-01", "2019-02-30"], 'line 3, column "visit": "2019-02-30" is not a date'),
    ],
)
def test_a_doubtful_date_is_not_guessed(read, written, message):
    with pytest.raises(InputError, match=message):
        read(f"site,visit,count\nA,{written[0]},0\nA,{written[1]},1\n").labels("visit")


def test_a_date_that_lost_its_format_in_excel(read):
    assert read("site,visit,count,Date\nA,1,0,43598\n")["date"].levels == ["2019-05-13"]


def test_labels_and_histories_are_never_taken_for_numbers_or_dates(read):
    table = read("site;visit;count;history\n1,10;1;0;1.00\n1,1;1;0;0.00\n1.2.2019;1;0;1.0\n")
    assert cells(table, ["site", "history"]) == {
        "site": ["1,10", "1,1", "1.2.2019"],
        "history": ["1.00", "0.00", "1.0"],
    }


SHEET = [["Birds"], [], list(CELLS), ["007", 1, 3.0, 1.5], [7, 1], [], ["Forêt d’or", 2, 0, -0.25]]


def test_a_sheet_is_found_by_its_headings_by_the_tables_name_or_by_the_config(read):
    notes = [["Read me"]]
    assert cells(read(workbook(Empty=[], Notes=notes, Data=SHEET), file="birds.xlsx")) == CELLS
    assert cells(read(workbook(Old=SHEET[:4], Counts=SHEET), file="birds.xlsx")) == CELLS
    assert cells(read(workbook(Notes=notes, Data=SHEET), file="birds.xlsx", sheet="data")) == CELLS
    assert cells(read(workbook(Notes=notes, Data=SHEET), file="birds.xlsx", sheet=2)) == CELLS
    with pytest.raises(InputError, match=r"has the sheets Old, Data. Name one"):
        read(workbook(Old=SHEET[:4], Data=SHEET), file="birds.xlsx")
    with pytest.raises(InputError, match=r'no sheet "Dta". Did you mean "Data"'):
        read(workbook(Data=SHEET), file="birds.xlsx", sheet="Dta")


def test_a_sheets_dates_errors_and_formulas(read):
    header = ["site", "visit", "count"]
    table = read(workbook(Data=[header, ["A", datetime.date(2019, 5, 1), "many"]]), file="b.xlsx")
    assert table["visit"].levels == ["2019-05-01"]
    with pytest.raises(InputError, match=r'b.xlsx, sheet "Data", row 2, column "count"'):
        table.counts("count")
    with pytest.raises(InputError, match="cell C2: this formula has no value yet"):
        read(workbook(Data=[header, ["A", 1, "=1+1"]]), file="b.xlsx")


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame,
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.astype("category"),
        lambda frame: frame.astype({"wind": "float32"}).set_index(["site", "visit"]),
        lambda frame: frame.reindex([0, 9, 1, 2]),
    ],
)
def test_a_dataframe_equals_the_clean_file(change):
    frame = change(pd.read_csv(io.StringIO(CLEAN), dtype={"site": str}))
    before = frame.copy()
    assert cells(read_table("counts", frame, SPEC, Origin())) == CELLS
    pd.testing.assert_frame_equal(frame, before)


def test_a_dataframes_dates_and_floats_are_exact():
    wind = np.random.default_rng(1).normal(size=2) * [1e-9, 1e20]
    frame = pd.DataFrame(
        {"site": 1, "visit": pd.to_datetime(["2019-05-01 00:00", "2019-05-01 06:30"]), "count": 0, "x": wind}
    )
    table = read_table("counts", frame, SPEC, Origin())
    assert table["visit"].levels == ["2019-05-01", "2019-05-01 06:30"]
    assert table.numbers("x").tolist() == wind.tolist()


def test_a_table_over_a_limit_is_refused(read, tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(InputError, match="over the limit of 400 MB"):
        read_table("counts", "huge.csv", SPEC, Origin(folder=tmp_path))
    with pytest.raises(InputError, match="the limits are 10,000 columns"):
        read("site,visit,count" + ",x" * 10_000 + "\n" + "1," * 10_002 + "1")
    monkeypatch.setattr(limits, "MAX_CELLS", 10)
    for content, file in ((CLEAN, "counts.csv"), (workbook(Data=SHEET), "b.xlsx")):
        with pytest.raises(InputError, match="and 10 cells"):
            read(content, file=file)
