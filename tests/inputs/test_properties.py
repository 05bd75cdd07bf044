"""Any input gives a result or our own error."""

import contextlib
import csv
import io
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcmc_engine import InputError
from mcmc_engine.checking import check_model, understood
from mcmc_engine.inputs.config import Origin
from mcmc_engine.inputs.design import build_design
from mcmc_engine.inputs.factors import FUNCTIONS
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.priors import ARGUMENTS, PriorError, parse_prior
from mcmc_engine.inputs.reading import read_table, table_of_frame
from mcmc_engine.inputs.schema import Sampling, Source
from mcmc_engine.inputs.table import TableSpec

pytestmark = pytest.mark.filterwarnings("error")


def words(text):
    return st.sampled_from(text.split() if isinstance(text, str) else list(text))


def soup(pieces, joint="", most=12):
    return st.lists(pieces, max_size=most).map(joint.join)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("properties")
    (folder / "counts.csv").write_text("site,visit,count,x,a\n1,1,0,1,u\n1,2,3,2,u\n2,1,1,4,v\n")
    return folder


def check(config):
    with contextlib.suppress(InputError):
        assert understood(check_model(config))[-1] == "No errors found."


NUMBERS = words("0 1 -1 2 3 0.5 1e-320 1e99 1e300 1e999 nan 007 99999999999999999999999")
YAML = words(
    [
        *":-[]{},&*!|>'\"#%@`?~\n\t\0\x85",
        ": ",
        "- ",
        "\n  ",
        "<<: ",
        "&a ",
        "*a",
        "!!set ",
        "---\n",
        "%YAML 1.3\n",
        '"\\U99999999"',
    ]
)
KEYS = words(
    [
        "model",
        "data",
        "counts",
        "visits",
        "formulas",
        "options",
        "priors",
        "sampling",
        "output",
        "mixture",
        "detection",
        "detection_coef",
        "Intercept",
        "count",
        "site",
        "",
        *Sampling.__struct_fields__,
        *Source.__struct_fields__,
    ]
)
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | KEYS
    | words(["~ x", "fixed(1)", "zero", "\0", "/", "x" * 300]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=5,
)


@settings(max_examples=300)
@given(st.booleans(), soup(YAML | KEYS | NUMBERS).map(str.encode) | st.binary(max_size=30))
def test_any_text_as_a_config(folder, valid_start, text):
    (folder / "config.yaml").write_bytes(
        b"model: nmixture\ndata: {counts: counts.csv}\n" * valid_start + text
    )
    check(folder / "config.yaml")


@settings(max_examples=400)
@given(
    words(
        [
            "",
            "data",
            "data.counts",
            "data.counts.columns",
            "data.counts.where",
            "formulas",
            "options",
            "priors",
            "sampling",
        ]
    ),
    KEYS,
    VALUES,
)
def test_any_value_at_any_key(folder, section, key, value):
    config = place = {"model": "nmixture", "data": {"counts": {"path": folder / "counts.csv"}}}
    for part in filter(None, section.split(".")):
        place = place.setdefault(part, {})
    place[key] = value
    check(config)


TABLE = table_of_frame(
    pd.DataFrame({"x": [1, 2, 4, 8, 9, 0], "a": list("uvwuvw"), "b": "k", "d": "2019-05-01"}), "t"
)
ATOMS = words("x x a b d pi 0 1 2 3 'u' `x`") | NUMBERS
OPERATORS = words("+ + - * : / ^ | || , = == < > %in%")
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: (
        st.tuples(inner, OPERATORS, inner).map(" ".join)
        | st.tuples(words([*FUNCTIONS, "", "", "", "-"]), inner).map(lambda call: "{}({})".format(*call))
    ),
    max_leaves=6,
)


@settings(max_examples=600)
@given(EXPRESSIONS | soup(ATOMS | OPERATORS | words("( ) ( ) I( ~ ."), " ") | st.text(max_size=10))
def test_any_formula(text):
    with contextlib.suppress(InputError):
        design = build_design(f"~ {text}", Frame.of_table(TABLE), InputError)
        assert design.matrix.shape == (6, len(set(design.names)))
        assert np.isfinite(design.matrix).all() and np.isfinite(design.offset).all()


@settings(max_examples=300)
@given(
    st.tuples(
        words([*ARGUMENTS, "centred"]), soup(NUMBERS | words(["sd=1", "normal(0, 1)", ""]), ",", 3)
    ).map(lambda call: "{}({})".format(*call))
    | st.text(max_size=10)
    | VALUES
)
def test_any_prior(text):
    with contextlib.suppress(PriorError):
        prior = parse_prior(text)
        assert prior.low <= prior.high and all(map(math.isfinite, prior.arguments))
        assert parse_prior(prior.text) == prior


HEADINGS = words(
    [
        "site",
        "visit",
        "count",
        "period",
        "x",
        "X",
        "species",
        "y.1",
        "y.2",
        "y1",
        "x.1",
        "x.2",
        "y.1.1",
        "2019",
        "1/2/2019",
        "",
    ]
)
CELLS = NUMBERS | words(
    [
        "1",
        "2",
        "0",
        "",
        "NA",
        "a",
        "1,5",
        "1.000",
        "1 000",
        "1/2/19",
        "31/2/2019",
        '"',
        "# x",
        "Total",
        "site",
        "²",
    ]
)
GRIDS = st.tuples(
    words(["site visit count x", "site y.1 y.2 x.1 x.2", "site visit species x", ""]).map(str.split),
    st.lists(HEADINGS, max_size=2),
).flatmap(
    lambda parts: st.lists(
        st.lists(CELLS, min_size=(n := len(parts[0] + parts[1])), max_size=n) | st.lists(CELLS, max_size=2),
        max_size=4,
    ).map(lambda rows: [parts[0] + parts[1], *rows])
)
ENTRIES = words(
    [
        {},
        {},
        {"absent_rows": "zero"},
        {"sum_rows": True},
        {"where": {"species": "a"}},
        {"visits_per_period": 2},
        {"decimal": "comma"},
    ]
)


@settings(max_examples=400)
@given(
    st.tuples(GRIDS, words(list(",;\t "))).map(lambda given: "\n".join(map(given[1].join, given[0])).encode())
    | st.binary(max_size=30),
    ENTRIES,
    words(["~ 1", "~ x"]),
)
def test_any_file_as_a_table(folder, content, entry, formula):
    (folder / "any.csv").write_bytes(content)
    check(
        {
            "model": "nmixture",
            "data": {"counts": {"path": folder / "any.csv", **entry}},
            "formulas": {"detection": formula},
        }
    )


@given(
    st.lists(
        st.tuples(
            st.from_regex(r"[0-9A-Mé][0-9a-z,;\"'/-]{0,5}", fullmatch=True),
            st.integers(0, 9999),
            st.floats(-1e6, 1e6),
        ),
        min_size=1,
        max_size=5,
    ),
    words(list(",;\t|")),
    words("utf-8 utf-8-sig utf-16 cp1252"),
    st.booleans(),
)
def test_whatever_was_written_is_read_back(folder, rows, separator, encoding, has_commas):
    writer = csv.writer(text := io.StringIO(), delimiter=separator)
    writer.writerow(["site", "count", "x"])
    writer.writerows(
        (site, count, f"{x:.4f}".replace(".", "," if has_commas else ".")) for site, count, x in rows
    )
    (folder / "written.csv").write_bytes(text.getvalue().encode(encoding))
    table = read_table("counts", "written.csv", TableSpec(("site", "count")), Origin(folder=folder))
    read = zip(table["site"].cells(), table.counts("count"), table.numbers("x"))
    assert list(read) == [(site, count, float(f"{x:.4f}")) for site, count, x in rows]
