"""Every way of keeping a protocol's records gives one model, and every bad one a message with its cure."""

import numpy as np
import pandas as pd
import pytest
from support import CASES, EXAMPLES, model_of, needs_shared

from mcmc_engine.errors import InputError

BANDS = {"distance": {"transect": "point", "breaks": [0, 25, 50, 100]}}
EXACT = {"distance": {"transect": "line", "truncation": 100}}
PASSES = {"removal": {"passes": 3}}
# (site, visit, cell). Site C saw nothing, and site B missed its second visit.
CELLS = np.array([[[2, 1, 0], [1, 0, 1]], [[3, 0, 1], [np.nan] * 3], [[0, 0, 0], [0, 0, 0]]])
SITES = ["A", "B", "C"]


def config_of(counts, options, model="nmixture", formulas=None, **tables):
    return {"model": model, "data": {"counts": counts, **tables}, "options": options, "formulas": formulas}


def fitted(*arguments, **keywords):
    return model_of(config_of(*arguments, **keywords))


def long_table(column, labels=(1, 2, 3)):
    index = pd.MultiIndex.from_product([SITES, [1, 2], labels], names=["site", "visit", column])
    return index.to_frame(index=False).assign(count=CELLS.ravel())


def animals(column, labels):
    table = long_table(column, labels).dropna()
    return table.loc[table.index.repeat(table["count"])].drop(columns="count")


def visits_made():
    return long_table("band").dropna()[["site", "visit"]].drop_duplicates()


def wide_table(stem="y."):
    return pd.DataFrame(CELLS.reshape(3, 6), columns=[f"{stem}{k}" for k in range(1, 7)]).assign(site=SITES)


def log_likelihood(model):
    """In plain NumPy, given the counts; and the counts."""
    draw = {name: p.start + 0.1 * np.arange(p.start.size) for name, p in model.parameters.all.items()}
    return [
        *model.protocol.log_likelihood_given_counts(model.parameters.values_from(draw)),
        *model.protocol.counts,
    ]


def codes(model):
    return [caution.code for caution in model.study.cautions]


def with_empty_surveys(table):
    return pd.concat([table, pd.DataFrame({"site": "C", "visit": [1, 2]})])


FORMS = {
    "animals with distances": lambda: (animals("distance", [0, 50, 99.5]), {"visits": visits_made()}),
    "animals with bands": lambda: (animals("band", [1, 2, 3]), {"visits": visits_made()}),
    "empty rows for empty surveys": lambda: (with_empty_surveys(animals("distance", [25, 26, 100])), {}),
    "bands named by their ends": lambda: (long_table("band", ["0-25", "(25,50]", "50 to 100"]), {}),
    "only the cells with animals": lambda: (long_table("band").query("count > 0"), {"visits": visits_made()}),
    "unmarked's matrix": lambda: (wide_table(), {}),
    "a matrix under another stem": lambda: ({"path": wide_table("n"), "columns": {"count": "n"}}, {}),
    "headings with visit and band": lambda: (
        wide_table().set_axis([*(f"y.{v}.{b}" for v in (1, 2) for b in (1, 2, 3)), "site"], axis=1),
        {},
    ),
    "a row for each survey": lambda: (
        long_table("band", ["[0,25]", "(25,50]", "(50,100]"])
        .pivot(index=["site", "visit"], columns="band", values="count")
        .reset_index(),
        {},
    ),
    "other names": lambda: (
        {
            "path": long_table("zone").rename(columns={"count": "n"}),
            "columns": {"band": "zone", "count": "n"},
        },
        {},
    ),
    "one species of several": lambda: (
        {
            "path": pd.concat(
                [
                    animals("band", [1, 2, 3]).assign(species="wren"),
                    visits_made().assign(band=1, species="tit"),
                ]
            ),
            "where": {"species": "wren"},
        },
        {},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_one_model(form):
    counts, tables = FORMS[form]()
    model = fitted(counts, BANDS, **tables)
    assert log_likelihood(model) == pytest.approx(log_likelihood(fitted(long_table("band"), BANDS)))
    assert codes(model) == []


def test_absent_rows_as_zeros():
    entry = {"path": animals("pass", [1, 2, 3]), "absent_rows": "zero"}
    assert list(fitted(entry, PASSES, sites=pd.DataFrame({"site": SITES})).protocol.counts) == [
        3,
        2,
        4,
        0,
        0,
        0,
    ]
    assert codes(fitted(entry["path"], PASSES)) == ["no_zero_counts"]


@pytest.mark.parametrize(
    ("options", "column", "labels", "occasions"),
    [(PASSES, "pass", [1, 2, 3], 3), ({"double_observer": "independent"}, "seen_by", ["1", "2", "both"], 2)],
)
def test_wide_covariates_of_passes_observers_and_visits(options, column, labels, occasions):
    rng = np.random.default_rng(1)
    effort, wind = rng.normal(size=(3, 2, occasions)).round(2), rng.normal(size=(3, 2)).round(2)
    padded = np.pad(effort, [(0, 0), (0, 0), (0, 3 - occasions)], constant_values=np.nan)
    long = long_table(column, labels).assign(effort=padded.ravel(), wind=wind.repeat(3))
    wide = wide_table().assign(**{f"wind.{v + 1}": wind[:, v] for v in range(2)})
    wide = wide.assign(**{f"effort.{k + 1}": x for k, x in enumerate(effort.reshape(3, -1).T)})
    made = np.isfinite(CELLS[..., 0])
    for table in (long, wide):
        design = (
            fitted(table, options, formulas={"detection": "~ effort + wind"})
            .parameters.rates["detection"]
            .design
        )
        np.testing.assert_array_equal(design.matrix[:, 1], effort[made].T.ravel())
        np.testing.assert_array_equal(design.matrix[:, 2], np.tile(wind[made], occasions))


def test_a_formula_reads_the_pass_as_a_number_or_a_factor():
    for text, names in {"~ pass": ["pass"], "~ I(pass == 1)": ["I(pass==1)"]}.items():
        model = fitted(long_table("pass"), PASSES, formulas={"detection": text})
        assert model.parameters.rates["detection"].design.names[1:] == names
    model = fitted(long_table("pass"), PASSES, formulas={"detection": "~ factor(pass)"})
    assert len(model.parameters.rates["detection"].design.names) == 3


def test_a_wide_table_of_periods():
    long = long_table("pass").rename(columns={"visit": "period"})
    wide = fitted({"path": wide_table(), "visits_per_period": 1}, PASSES, "open_nmixture")
    assert log_likelihood(wide) == pytest.approx(log_likelihood(fitted(long, PASSES, "open_nmixture")))
    with pytest.raises(InputError, match="Give visits_per_period"):
        fitted(wide_table(), PASSES, "open_nmixture")


def test_the_two_matrices_of_distance_and_removal():
    by_pass = wide_table("yRem.").set_axis([f"yRem.{k}" for k in (3, 2, 1, 6, 5, 4)] + ["site"], axis=1)
    table = wide_table("yDist.").merge(by_pass)
    seen = {o.name: list(o.values) for o in fitted(table, BANDS | PASSES).observed}
    assert seen == {"count": [3, 2, 4, 0, 0], "distances_seen": [6, 1, 2], "passes_seen": [2, 1, 6]}
    with pytest.raises(InputError, match=r"row 1: .* totals must agree"):
        fitted(table.assign(**{"yRem.1": [5, 1, 0]}), BANDS | PASSES)


def flat_file():
    return pd.DataFrame(
        {
            "Region.Label": ["North", "North", "North", "South", "South"],
            "Area": [500, 500, 500, 200, 200],
            "Sample.Label": [1, 1, 2, 1, 1],
            "Effort": [2.0, 2.0, 3.0, 5.0, 5.0],
            "distance": [10, 40, np.nan, 5, 130],
            "size": [1, 4, np.nan, 2, 9],
        }
    )


def test_the_flat_file_of_distance():
    options = EXACT | {"units": {"distance": "m", "length": "km", "area": "km2"}}
    model = fitted(flat_file(), options, formulas={"abundance": "~ region + offset(log(length))"})
    assert model.protocol.surveys.sites == ["North/1", "North/2", "South/1"]
    assert list(model.protocol.counts) == [2, 0, 1]
    assert list(model.protocol.sightings.groups.sizes) == [1, 4, 2]
    np.testing.assert_allclose(model.protocol.area.by_unit, [0.4, 0.6, 1.0])
    assert "Records beyond 100 m were left out: 1." in model.notes()
    assert codes(model) == []
    assert codes(fitted(flat_file(), options)) == ["effort_ignored"]


def test_a_flat_file_of_points_in_bands_pools_the_visits_to_each():
    table = flat_file().drop(columns=["distance", "size"])
    table = table.assign(distbegin=[0, 25, np.nan, 50, 100], distend=[25, 50, np.nan, 100, 200])
    formulas = {"abundance": "~ offset(log(times_surveyed))"}
    model = fitted(table, BANDS | {"units": {"distance": "m"}}, formulas=formulas)
    assert list(model.protocol.counts) == [2, 0, 1]
    np.testing.assert_allclose(model.protocol.area.by_unit, np.pi * np.array([2, 3, 5]))


def edited(table, column, row, value):
    table = table.reset_index(drop=True).astype({column: object})
    table.loc[row, column] = value
    return table


def distance(**changes):
    return {"distance": BANDS["distance"] | changes}


LINES = long_table("band").assign(length=2.5)
FAULTS = [
    (
        long_table("band"),
        distance(breaks=[25, 50, 100]),
        "options.distance.breaks: the first break must be 0",
    ),
    (wide_table(), distance(breaks=[0, 25, 25, 50]), "breaks: each break must be above"),
    (long_table("band"), distance(breaks=[0, 100]), "one band cannot show"),
    (long_table("band"), distance(breaks=[0, 50, np.inf]), "the last band must end"),
    (long_table("band"), distance(breaks=None), "give the bands"),
    (long_table("band"), distance(truncation=80), "the last break is the truncation"),
    (long_table("band"), distance(key="hazard"), 'options.distance.key: .* Did you mean "hazard_rate"'),
    (
        long_table("band"),
        {"distance": {"breaks": [0, 1, 2]}},
        "options.distance.transect: this key is needed",
    ),
    (long_table("band"), BANDS | {"double_observer": "dependent"}, "cannot be joined"),
    (long_table("pass"), {"removal": {}}, "give the passes"),
    (long_table("pass"), {"removal": {"intervals": [3, 0, 5]}}, "each above 0"),
    (long_table("pass"), {"removal": {"passes": 2}}, r'rows 3, 6.*"3" is not one of 1, 2'),
    (long_table("band", [0, 1, 2]), BANDS, '"0" is not one of 1, 2, 3'),
    (long_table("band", ["0-20", "20-50", "50-100"]), BANDS, '"0-20" is not one of'),
    (long_table("zone"), BANDS, 'need a column "band" or "distance"'),
    (long_table("band"), EXACT, 'need a column "distance"'),
    (
        long_table("seen_by", ["1", "2", "both"]),
        {"double_observer": "dependent"},
        '"both" is not one of 1, 2',
    ),
    (long_table("band").drop(columns="visit"), BANDS, "tell them apart by a visit"),
    (edited(long_table("band"), "count", 1, np.nan), BANDS, "row 2.*other counts of the same survey are not"),
    (edited(long_table("pass"), "count", 1, np.nan), PASSES, "row 3.*Only the last passes may be empty"),
    (edited(animals("distance", [5, 30, 70]), "distance", 1, np.nan), BANDS, "row 2.*records an animal"),
    (edited(animals("distance", [5, 30, 70]), "distance", 1, -5), EXACT, "row 2.*without its sign"),
    (edited(animals("distance", [5, 30, 70]), "distance", 1, ">100"), EXACT, "row 2.*not a number"),
    (animals("distance", [500, 3000, 7000]), BANDS, "every animal is beyond 100.*one unit"),
    (animals("distance", [5, 30, 70]).assign(band=1), BANDS, "not the band of this row's distance"),
    (animals("distance", [5, 30, 70]).assign(group_size=0), BANDS, "not a size from 1"),
    (edited(flat_file(), "size", 2, 3), EXACT, 'row 3, column "distance".*records an animal'),
    (flat_file().drop(columns="Effort"), EXACT, 'needs the column "Effort"'),
    (wide_table().drop(columns="y.6"), BANDS, "each survey 3 cells"),
    (long_table("band"), BANDS | {"units": {"distance": "km"}}, "no survey reaches to 100 km"),
    (long_table("band"), BANDS | {"units": {"area": "ha"}}, "for points, write it as in"),
    (LINES, distance(transect="line") | {"units": {"distance": "m", "length": "m"}}, "line is 2.5 m long"),
    (long_table("pass"), PASSES | {"units": {"area": "ha"}}, 'needs each site\'s "area"'),
]


@pytest.mark.parametrize(("counts", "options", "message"), FAULTS, ids=[fault[2][:40] for fault in FAULTS])
def test_a_fault_names_its_place_and_cure(counts, options, message):
    with pytest.raises(InputError, match=message):
        fitted(counts, options)


def twice(table):
    return {"path": pd.concat([table, table]), "absent_rows": "missing"}


DOUBTS = [
    (twice(animals("band", [1, 2, 3]).assign(size=4)), BANDS, "rows_taken_as_animals"),
    (twice(animals("distance", [0.005, 0.03, 0.07])), BANDS, "distances_too_short"),
    (twice(animals("distance", [1, 2, 3])), BANDS, "distances_too_short"),
    (twice(animals("distance", [15, 190, 230])), BANDS, "many_beyond_truncation"),
    (long_table("pass"), {"removal": {"passes": 4}}, "passes_without_rows"),
    (long_table("pass").drop(index=2), PASSES, "passes_without_rows"),
    (long_table("pass", [3, 2, 1]), PASSES, "no_depletion"),
    (twice(animals("band", [1, 2, 3]).rename(columns={"visit": "year"})), BANDS, "surveys_pooled"),
]


@pytest.mark.parametrize(("counts", "options", "code"), DOUBTS, ids=[doubt[2] for doubt in DOUBTS])
def test_a_doubtful_reading_gets_a_warning(counts, options, code):
    assert codes(fitted(counts, options)) == [code]


def test_removals_read_as_visits_get_a_warning_whose_advice_works():
    catches = pd.read_csv(EXAMPLES / "removal/catches.csv")
    as_visits = catches.rename(columns={"pass": "visit"})
    (warning,) = fitted(as_visits, {}).study.cautions
    assert warning.code == "counts_fall_like_removal" and "removal: {passes: 3}" in warning
    assert codes(fitted(catches, PASSES)) == []
    assert codes(fitted(as_visits.assign(day=as_visits["visit"]), {}, formulas={"detection": "~ day"})) == []
    for model in ("open_nmixture", "trend_nmixture"):
        by_period = as_visits.assign(period=np.arange(90) // 3 + 1, site=1)
        assert "counts_fall_like_removal" in codes(fitted(by_period, {}, model))


def test_true_repeat_counts_get_no_such_warning():
    rng = np.random.default_rng(1)
    for _ in range(40):
        sites, visits = rng.integers(3, 60), rng.integers(2, 5)
        site, visit = np.indices((sites, visits)).reshape(2, -1)
        counts = rng.binomial(rng.poisson(rng.uniform(1, 30), sites)[site], rng.beta(4, 4, site.size))
        table = pd.DataFrame({"site": site, "visit": visit, "count": counts})
        assert "counts_fall_like_removal" not in codes(fitted(table, {}))


@needs_shared
def test_the_ovenbirds_as_visits_get_the_warning_and_the_mallards_do_not():
    table = pd.read_csv(CASES / "ovenbird/counts.csv").drop(columns="visit").rename(columns={"pass": "visit"})
    assert codes(fitted(table, {})) == ["counts_fall_like_removal"]
    assert codes(model_of(CASES / "mallard/config.yaml")) == []


@pytest.mark.parametrize("folder", ["distance", "removal", "double_observer"])
def test_the_examples_raise_no_warning(folder):
    for config in (EXAMPLES / folder).glob("*.yaml"):
        assert codes(model_of(config)) == []


@pytest.mark.parametrize(("choice", "totals"), [("drop", [3, 2, 0, 0]), ("mean", [3, 2, 4, 0, 0])])
def test_a_survey_without_groups_is_not_one_with_a_missing_covariate(choice, totals):
    table = long_table("band").assign(wind=np.repeat([1, 2, np.nan, 1, 3, 0], 3))
    table["group_size"] = np.where(table["count"] > 0, 2, np.nan)
    formulas = {"distance_scale": "~ wind + log(group_size)"}
    model = fitted({"path": table, "missing_covariates": choice}, BANDS, formulas=formulas)
    assert list(model.protocol.counts) == totals


def test_many_records_that_add_up_by_chance_are_no_subtotal():
    table = pd.DataFrame({"site": np.repeat(SITES, [12, 13, 25]), "distance": np.arange(50), "count": 1})
    assert list(fitted(table, EXACT).protocol.counts) == [12, 13, 25]
