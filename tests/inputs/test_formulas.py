"""Formulas mean what they mean in R."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from mcmc_engine import InputError
from mcmc_engine.inputs.config import Origin
from mcmc_engine.inputs.design import build_design
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.reading import read_table
from mcmc_engine.inputs.table import TableSpec

RNG = np.random.default_rng(1)
DATA = pd.DataFrame(
    {
        "x": RNG.normal(size=36).round(3),
        "z": RNG.uniform(1, 9, 36).round(2),
        "a": np.tile(["wood", "bog", "heath"], 12),
        "b": np.repeat(["wet", "dry"], 18),
        "year": np.tile([9, 10, 10, 11], 9),
        "date": pd.to_datetime("2019-12-20") + pd.to_timedelta(RNG.integers(0, 90, 36), "D"),
    }
)


def frame_of(data=DATA, needed=None):
    return Frame.of_table(read_table("data", data, TableSpec(()), Origin()), needed)


def design(text, data=DATA, needed=None):
    return build_design(text, frame_of(data, needed), InputError)


LIKE_R = [
    *("~ 1", "~ x + z", "~ a + x + b", "~ 0 + x + a + b", "~ a - 1", "~ -1 + b + x", "~ a + b - b", "~ x+x"),
    *("~ a * x", "~ a:x", "~ 0 + a + a:x", "~ a:b + a", "~ x:a + x", "~ a / b", "~ 0 + a:b", "~ a * b * x"),
    *("~ (x + z + b)^2", "~ a * b - a:b", "~ (x + z):b", "~ 0 + a:x + b", "~ 0 + b:a + a"),
    *("~ I(x^2) + I(-x^2) + I(2^-z) + I(x / z * 3)", "~ log(z) + sqrt(z) + exp(x) + abs(x) + log10(z)"),
    *("~ sin(2 * pi * z / 12) + cos(2 * pi * z / 12)", "~ scale(z) + I(scale(z)^2) + scale(log(z))"),
    *("~ factor(year)", "~ 0 + as.factor(year):x", "~ relevel(factor(a), 'wood') * x"),
    *("~ I(x > 0) + I(a == 'bog')", "~ poly(z, 3)", "~ poly(x, 2):b", "~ bs(z, df = 5)", "~ ns(z, df = 3)"),
    *("~ date", "~ scale(date)", "~ I(date > '2020-02-01')"),
]  # fmt: skip


@pytest.fixture(scope="module")
def from_r():
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    calls = "".join(
        f'write.csv(model.matrix({text}, d), row.names = FALSE); cat("----\\n");' for text in LIKE_R
    )
    script = (
        f'library(splines); d <- read.csv(text = "{DATA.to_csv(index=False)}"); d$date <- as.Date(d$date);\n'
    )
    result = subprocess.run(
        ["Rscript", "-"], input=script + calls.replace(";", "\n"), capture_output=True, text=True, check=True
    )
    return {
        text: pd.read_csv(io.StringIO(part)).to_numpy()
        for text, part in zip(LIKE_R, result.stdout.split("----\n"))
    }


@pytest.mark.parametrize("text", LIKE_R)
def test_the_columns_are_rs(from_r, text):
    """Their order is the written one here, and by degree in R."""
    ours, theirs = design(text).matrix, from_r[text]
    assert ours.shape == theirs.shape
    distances = np.abs(ours[:, :, None] - theirs[:, None, :]).max(axis=0)
    assert distances.min(axis=0).max() < 1e-9 and distances.min(axis=1).max() < 1e-9


@pytest.mark.parametrize(
    ("text", "names", "intercepts"),
    [
        ("~ z + a + x", ["Intercept", "z", "a[heath]", "a[wood]", "x"], [0]),
        ("~ x:b + x + 1", ["Intercept", "x:b[wet]", "x"], [0]),
        ("~ 0 + x + b + a", ["x", "b[dry]", "b[wet]", "a[heath]", "a[wood]"], [1, 2]),
        ("~ 0 + b + b:x", ["b[dry]", "b[wet]", "b[dry]:x", "b[wet]:x"], [0, 1]),
        ("~ C(year)", ["Intercept", "C(year)[10]", "C(year)[11]"], [0]),
        ("~ relevel(b, 'wet')", ["Intercept", "relevel(b, 'wet')[dry]"], [0]),
        ("~ poly( X,2 )", ["Intercept", "poly(X, 2)[1]", "poly(X, 2)[2]"], [0]),
        ("~ 0 + x", ["x"], []),
        ("~ 0 + offset(x)", [], []),
    ],
)
def test_coefficients_keep_their_written_order(text, names, intercepts):
    found = design(text)
    assert (found.names, found.intercepts) == (names, intercepts)


@pytest.mark.parametrize("terms", ["x + a + poly(z, 2) + b", "0 + x + a + b", "0 + poly(z, 2) + x"])
def test_a_plain_sum_is_coded_as_any_other_formula(terms):
    plain, general = design(f"~ {terms}"), design(f"~ {terms} - x:z")
    assert plain.names == general.names
    np.testing.assert_array_equal(plain.matrix, general.matrix)


def test_offsets_add_up_and_random_terms_group():
    found = design("~ offset(log(z)) + (1 | b/year) + offset(x) + (1 + x || a)")
    np.testing.assert_allclose(found.offset, np.log(DATA.z) + DATA.x)
    assert [term.name for term in found.random] == ["b", "b:year", "a", "x|a"]
    nested, slope = found.random[1], found.random[3]
    assert nested.levels[:3] == ["dry:9", "dry:10", "dry:11"]
    assert [nested.levels[code] for code in nested.codes] == [f"{b}:{y}" for b, y in zip(DATA.b, DATA.year)]
    np.testing.assert_array_equal(slope.multipliers, DATA.x)


def test_the_day_of_the_year():
    np.testing.assert_array_equal(design("~ 0 + yday(date)").matrix[:, 0], DATA.date.dt.day_of_year)


@pytest.mark.parametrize("text", ["~ scale(z) * a + poly(x, 2)", "~ bs(z, 4) + ns(x, 3) + C(year) + date"])
def test_new_rows_are_coded_as_the_fitted_ones(text):
    fitted = design(text)
    np.testing.assert_allclose(fitted.apply(frame_of(DATA[4:6])).matrix, fitted.matrix[4:6], atol=1e-12)


def test_a_new_level_is_refused_for_a_factor_and_marked_for_a_random_term():
    new = frame_of(DATA[:2].assign(a=["bog", "fen"]))
    with pytest.raises(InputError, match='row 2, column "a": the fit had no level "fen"'):
        design("~ a").apply(new)
    assert design("~ (1 | a)").apply(new).random[0].codes.tolist() == [0, -1]


def test_scale_weighs_each_unit_once():
    frame = frame_of(pd.DataFrame({"x": [1, 1, 1, 2, 6]}))
    frame.units = np.array([0, 0, 0, 1, 2])
    scaled = build_design("~ 0 + scale(x)", frame, InputError).matrix[:, 0]
    np.testing.assert_allclose(scaled, np.array([-2, -2, -2, -1, 3]) / np.sqrt(7))


def test_rows_that_are_not_needed_may_have_gaps_and_add_no_levels():
    data = pd.DataFrame({"a": ["bog", "wood", "fen", None], "x": [1, 2, None, 4]})
    found = design("~ a + x", data, needed=np.array([True, True, False, False]))
    assert found.names == ["Intercept", "a[wood]", "x"]
    assert found.matrix.tolist() == [[1, 0, 1], [1, 1, 2], [0, 0, 0], [0, 0, 0]]


def test_a_factor_of_one_level_gets_a_warning():
    assert 'a is "bog" wherever' in design("~ a", DATA.assign(a="bog")).cautions[0]
    assert not design("~ a + b").cautions


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["1", "2", "3", "4o"], 'row 4, column "x": "4o" is not a number'),
        (["10%", "20%", "35%", "50%"], '"10%" is not a number'),
        (["1", "2", None, None], 'rows 3, 4, column "x": this is empty'),
        (["1", "2", "0", "4"], r'row 3, column "x": log\(x\) is infinite'),
    ],
)
def test_a_bad_cell_is_named_and_never_becomes_a_level(column, message):
    with pytest.raises(InputError, match=message):
        design("~ x + log(x)", pd.DataFrame({"x": column, "site": 1}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("count ~ x", "no left side"),
        ("~ x +", "a term is missing"),
        ("~ (x", "brackets do not pair"),
        ("~ x^2", r"Write a square as I\(x\^2\)"),
        ("~ (x + z)^x", "Write a power inside"),
        ("~ x z", "do not join terms"),
        ("~ yaer + w", 'Did you mean "year".*\n.*no column "w"'),
        ("~ sclae(x)", 'Did you mean "scale"'),
        ("~ poly(x, 2, simple = TRUE)", "is written as poly"),
        ("~ poly(year, 3)", "more than 3 distinct values"),
        ("~ scale(x - x)", "same value throughout"),
        ("~ relevel(a, 'wod')", 'Did you mean "wood"'),
        ("~ yday(x)", "is not a date"),
        ("~ x + 1 | a", "stands alone in brackets"),
        ("~ I(z^300)", "too large"),
        ("~ __import__('os')", "cannot call"),
        ("~ I(x.real())", "cannot call"),
        ("~ I([x for x in z])", "has no meaning"),
        ("~ " + "(" * 20 + "x" + ")" * 20, "12 levels of brackets"),
        ("~ " + " + ".join(["x"] * 2000), "2000 parts"),
        ("~ " + "*".join(f"I(x + {k})" for k in range(20)), "over 1000 terms"),
        ("~ C(x) * C(z) * C(date)", "the limits are 5,000 coefficients"),
    ],
)
def test_a_bad_formula_says_why(text, message):
    with pytest.raises(InputError, match=message):
        design(text)


@pytest.mark.parametrize("spelling", ["{} m", "{}%", "({})", "{}-"])
def test_dressed_numbers_do_not_become_a_factor(spelling):
    with pytest.raises(InputError, match=r'column "z": ".*" is not a number'):
        design("~ z", DATA.assign(z=DATA.z.map(spelling.format)))
