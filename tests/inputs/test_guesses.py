"""What could be misread is read rightly, refused or queried; and following the advice settles it."""

import numpy as np
import pandas as pd
import pytest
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
    wide_counts,
    workbook,
)
from support import model_of, tiny_fit

import mcmc_engine
from mcmc_engine.account import what_was_read
from mcmc_engine.inputs.data_frames import table_of_frame
from mcmc_engine.inputs.summary_rows import check_summary_rows
from mcmc_engine.models.loading import require_plausible_counts

COUNTS, WIDE = point_counts(), wide_counts()
RIGHT = counts_read(model_of(config_of(COUNTS)))
YEARLY = point_counts(periods=[2019, 2023], visits=2)
RIGHT_BY_YEAR = counts_read(model_of(config_of(YEARLY)))
BY_YEAR = YEARLY.pivot(index="site", columns=["period", "visit"], values="count")


def changed(table, column, row, value):
    table = table.astype({column: object})
    table.loc[row, column] = value
    return table


def mended(config, code, key, table="counts"):
    """The model after the warning's advice. Confirming the reading must silence it too."""
    message = warning(model_of(config), code)
    if "confirm" in message:
        assert code not in codes(model_of(following(config, message, "confirm", table)))
    model = tiny_fit(following(config, message, key, table))
    assert not codes(model)
    return model


@pytest.mark.parametrize("twin", ["p02", "P 02", "P2", "P02.", "P-02", "Ｐ02"])
def test_a_site_in_two_spellings(twin):
    assert (
        counts_read(mended(config_of(changed(COUNTS, "site", 4, twin)), "similar_levels", "recode")) == RIGHT
    )


@pytest.mark.parametrize("formula", ["~ observer", "~ (1 | observer)"])
def test_a_level_in_two_spellings_matters_only_if_used(formula):
    counts = changed(COUNTS.assign(observer=["Ann", "Bo", "Cy"] * 24), "observer", 0, "ann")
    assert not codes(model_of(config_of(counts)))
    mended(config_of(counts, detection=formula), "similar_levels", "recode")


@pytest.mark.parametrize("column", ["animal", "group"])
def test_an_animal_or_a_group_in_two_spellings(column):
    rows = [(f"A{a}", "FM"[a % 2], p, k) for a in range(9) for p in (1, 2) for k in (1, 2) if (a + k) % 3]
    captures = pd.DataFrame(rows, columns=["animal", "group", "period", "occasion"])
    captures.loc[captures.index[:1] if column == "animal" else captures.animal == "A0", column] = captures[
        column
    ].str.lower()
    config = {"model": "robust_design", "data": {"histories": captures}}
    assert len(mended(config, "similar_levels", "recode", "histories").histories) == 9


def test_a_spelling_that_another_table_lacks():
    config = config_of(changed(COUNTS, "site", 4, "p02"))
    config["data"]["sites"] = COUNTS[["site"]].drop_duplicates()
    assert counts_read(tiny_fit(following(config, refusal(config), "recode"))) == RIGHT


def wrens(records, column="species", **tables):
    config = config_of({"path": records, "where": {column: "Wren"}})
    return config | {"data": config["data"] | tables}


def test_a_where_that_passes_over_rows():
    seen, visits = COUNTS[COUNTS["count"] > 0].assign(species="Wren"), COUNTS[["site", "visit"]]
    for label, code, key in ("wren", "similar_levels", "recode"), (None, "unlabelled_rows", "fill_down"):
        config = wrens(changed(seen, "species", seen.index[5], label), visits=visits)
        assert counts_read(mended(config, code, key)) == RIGHT


@pytest.mark.parametrize(("column", "label"), [("taxon", "NONE"), ("what", "no birds"), ("taxon", None)])
def test_a_placeholder_species_keeps_its_surveys(column, label):
    model = model_of(wrens(COUNTS.assign(**{column: np.where(COUNTS["count"] > 0, "Wren", label)}), column))
    assert counts_read(model) == RIGHT and not codes(model)


def test_an_unknown_placeholder_is_queried_and_a_true_selection_is_not():
    records = COUNTS.assign(what=np.where(COUNTS["count"] > 0, "Wren", "XXXX"))
    assert counts_read(mended(wrens(records, "what"), "surveys_left_out", "columns")) == RIGHT
    model = model_of(
        config_of({"path": COUNTS.assign(rain=np.repeat(["none", "light"], 36)), "where": {"rain": "none"}})
    )
    assert len(counts_read(model)) == 36 and not codes(model)


@pytest.mark.parametrize("code", [-999, -9999.0, -99, 999, 99, -3.4e38, -32768])
def test_a_code_for_a_missing_covariate(code):
    config = config_of(changed(COUNTS, "wind", 4, code), detection="~ wind")
    message = warning(model_of(config), "missing_code")
    assert 'row 5, column "wind"' in message
    config = following(config, message, "missing_codes")
    message = refusal(config)
    dropped = tiny_fit(following(config, message, "missing_covariates"))
    assert counts_read(dropped) == RIGHT | {("P02", "2"): ""}
    assert "1 visits were dropped for lack of wind" in dropped.study.notes[0]
    filled = tiny_fit(
        following(config, message[message.index(" or ", message.index("drop")) :], "missing_covariates")
    )
    assert design(filled, "detection").matrix[4, 1] == pytest.approx(COUNTS.wind.drop(4).mean())
    assert "1 gaps in wind were filled" in filled.study.notes[0]


@pytest.mark.parametrize("values", [np.arange(72) * 20 + 19, np.arange(72) - 20, np.arange(72) + 28])
def test_nines_among_their_like_are_numbers(values):
    assert not codes(model_of(config_of(COUNTS.assign(x=values), detection="~ x")))


@pytest.mark.parametrize("code", ["ND", "-", "#REF!", "?"])
def test_a_code_among_levels_or_numbers(code):
    counts = changed(changed(COUNTS.assign(sky=["sun", "rain"] * 36), "sky", 4, code), "wind", 4, code)
    entry = {"path": counts, "missing_covariates": "drop"}
    model = mended(config_of(entry, detection="~ sky"), "missing_code", "missing_codes")
    assert design(model, "detection").names == ["Intercept", "sky[sun]"]
    for config in config_of(entry, detection="~ wind"), config_of(changed(COUNTS, "count", 4, code)):
        assert counts_read(tiny_fit(following(config, refusal(config), "missing_codes")))["P02", "2"] == ""


@pytest.mark.parametrize("own_table", [True, False])
def test_a_site_without_its_covariate(own_table):
    height = np.where(np.arange(24) == 3, np.nan, np.arange(24))

    def model(choice):
        if not own_table:
            counts = COUNTS.assign(height=np.where(COUNTS.visit == 1, np.repeat(height, 3), np.nan))
            return model_of(config_of({"path": counts, "missing_covariates": choice}, abundance="~ height"))
        config, sites = (
            config_of(COUNTS, abundance="~ height"),
            pd.DataFrame({"site": WIDE.site, "height": height}),
        )
        config["data"]["sites"] = {"path": sites, "missing_covariates": choice}
        return model_of(config)

    assert design(model("drop"), "abundance").matrix[:, 1].tolist() == np.delete(height, 3).tolist()
    assert design(model("mean"), "abundance").matrix[:, 1] == pytest.approx(
        np.nan_to_num(height, nan=np.nanmean(height))
    )


def test_a_count_that_is_a_code_or_a_slip():
    model = mended(config_of(changed(COUNTS, "count", 4, 999)), "missing_code", "missing_codes")
    assert counts_read(model) == RIGHT | {("P02", "2"): ""}
    assert "row 5" in warning(model_of(config_of(changed(COUNTS, "count", 4, 2019))), "outlying_count")


def with_row(table, at, label, of):
    row = pd.DataFrame([[label, *table.iloc[of, 1:].sum()]], columns=table.columns)
    return pd.concat([table[:at], row, table[at:]], ignore_index=True)


@pytest.mark.parametrize(
    "counts",
    [
        with_row(WIDE, 3, "North subtotal", slice(3)),
        with_row(WIDE, 14, "North", slice(14)),
        with_row(WIDE, 10, "South", slice(10, 24)),
        with_row(WIDE, 0, "Forest", slice(24)),
        with_row(WIDE, 7, "P99", slice(24)),
        with_row(with_row(with_row(WIDE, 24, "C", slice(16, 24)), 16, "B", slice(8, 16)), 8, "A", slice(8)),
        pd.concat(
            [COUNTS, COUNTS.groupby("visit", as_index=False)[["count"]].sum().assign(site="Z")],
            ignore_index=True,
        ),
        pd.concat(
            [COUNTS, COUNTS.groupby("site", as_index=False)[["count"]].sum().assign(visit="all")],
            ignore_index=True,
        ),
    ],
)
def test_a_subtotal_is_refused_wherever_it_stands_and_whatever_its_label(counts):
    message = refusal(config_of(counts))
    assert "would then count twice" in message
    assert not codes(tiny_fit(following(config_of(counts), message, "confirm")))


def test_ordinary_counts_are_seldom_taken_for_sums():
    rng, queried = np.random.default_rng(2), 0
    for _ in range(100):
        counts = point_counts(sites=30, visits=int(visits := rng.integers(2, 5)))
        counts["count"] = rng.binomial(
            np.repeat(rng.negative_binomial(1, rng.uniform(0.05, 0.7), 30), visits), 0.5
        )
        queried += len(check_summary_rows(table_of_frame(counts, "counts")))
    assert queried == 0


@pytest.mark.parametrize(
    ("column", "heading"),
    [
        ("visit2", "visit2 (rain)"),
        ("visit3", "visit3*"),
        ("visit2", "vist2"),
        ("visit2", "second"),
        ("visit3", ""),
    ],
)
def test_a_column_of_counts_with_an_odd_heading(column, heading):
    config = config_of(WIDE.rename(columns={column: heading}))
    assert counts_read(mended(config, "column_left_out", "columns")) == RIGHT


def test_other_columns_of_a_wide_table_raise_nothing():
    others = {
        "total": 3,
        "visit1_wind": 1,
        "visit2_wind": 2,
        "visit3_wind": 0,
        "wind1": 1,
        "wind2": 2,
        "wind3": 3,
    }
    assert not codes(model_of(config_of(WIDE.assign(**others))))


def test_flags_are_not_taken_for_counts():
    flagged = wide_counts("v").assign(y1=1, y2=1, y3=0)
    assert (
        counts_read(tiny_fit(following(config_of(flagged), refusal(config_of(flagged)), "columns"))) == RIGHT
    )
    flagged["y3"] = [0, 1] * 12
    assert counts_read(mended(config_of(flagged), "counts_guessed", "columns")) == RIGHT


def test_a_visit_before_its_period():
    def headed(form):
        return config_of(BY_YEAR.set_axis([form(*key) for key in BY_YEAR], axis=1))

    assert counts_read(model_of(headed(lambda year, visit: f"y_{visit}.{year}"))) == RIGHT_BY_YEAR
    model = mended(
        headed(lambda year, visit: f"y_{visit}.{year % 100}"), "heading_order_guessed", "heading_order"
    )
    assert {(s, f"20{p}", v): n for (s, p, v), n in counts_read(model).items()} == RIGHT_BY_YEAR


def test_visits_years_apart_are_no_one_season():
    dates = [f"{year}-05-0{visit}" for year, visit in zip(YEARLY.period, YEARLY.visit)]
    long = YEARLY.assign(visit=[1, 2, 3, 4] * 24).drop(columns="period")
    wide = BY_YEAR.set_axis(dates[:4], axis=1)
    for counts, key in (
        (wide, "period_from_year"),
        (long.assign(date=dates), "period_from_year"),
        (long.assign(year=YEARLY.period), "columns"),
    ):
        read = counts_read(mended(config_of(counts), "season_spans_years", key))
        assert [(s, p, n) for (s, p, _), n in sorted(read.items())] == [
            (s, p, n) for (s, p, _), n in RIGHT_BY_YEAR.items()
        ]


@pytest.mark.parametrize(
    "header",
    [
        ",2019,,2023,\nsite,visit1,visit2,visit1,visit2",
        "site,2019,,2023,\n,1,2,1,2",
        "site,2019,2019,2023,2023\nsite,y1,y2,y1,y2",
        "Birds of the wood\nYear,2019,,2023\nsite,Visit 1,Visit 2,Visit 1,Visit 2",
        "period,2019,2019,2023,2023\nvisit,1,2,1,2\nsite,,,,",
        ",2019,,2023,\nsite,visit1,visit2,visit3,visit4",
        ",2019,,2023,\nsite,April,May,April,May",
    ],
)
def test_a_header_of_two_rows(header, tmp_path):
    model = model_of(config_of(saved(tmp_path, f"{header}\n{BY_YEAR.to_csv(header=False)}")))
    assert [(s, p, n) for (s, p, _), n in sorted(counts_read(model).items())] == [
        (s, p, n) for (s, p, _), n in RIGHT_BY_YEAR.items()
    ]
    assert not codes(model)


@pytest.mark.parametrize("by_visit", [True, False])
def test_a_merged_header_over_counts_and_covariates(by_visit, tmp_path):
    table = COUNTS.pivot(index="site", columns="visit", values=["count", "wind"])
    header = [["site", "Count", None, None, "Wind", None, None], [None, 1, 2, 3, 1, 2, 3]]
    merges = [(0, 0, 1, 3), (0, 0, 4, 6)]
    if by_visit:
        table, merges = table.iloc[:, [0, 3, 1, 4, 2, 5]], [(0, 0, 1, 2), (0, 0, 3, 4), (0, 0, 5, 6)]
        header = [["site", "Visit 1", None, "Visit 2", None, "Visit 3", None], [None, *["count", "wind"] * 3]]
    rows = [*header, *rows_of(table.reset_index())[1:]]
    model = model_of(
        config_of(workbook(tmp_path / "a.xlsx", {"Data": rows}, [(0, 1, 0, 0), *merges]), detection="~ wind")
    )
    assert counts_read(model) == RIGHT and (design(model, "detection").matrix[:, 1] == COUNTS.wind).all()


def test_dates_over_the_visits_show_their_years(tmp_path):
    header = "Date,2019-05-01,2019-05-02,2023-05-01,2023-05-02\nsite,y1,y2,y3,y4\n"
    mended(
        config_of(saved(tmp_path, header + BY_YEAR.to_csv(header=False))),
        "season_spans_years",
        "period_from_year",
    )


def test_a_lack_of_zeros_is_queried_only_if_a_row_may_be_absent():
    assert not codes(model_of(config_of(COUNTS.assign(count=COUNTS["count"] + 1))))
    config = config_of(COUNTS[(COUNTS["count"] > 0) | (COUNTS.visit == 2)].assign(count=2))
    assert len(counts_read(mended(config, "no_zero_counts", "absent_rows"))) == len(RIGHT)


def test_an_empty_cell_of_wide_visits_is_no_zero():
    config = config_of(COUNTS[COUNTS["count"] > 0].drop(columns="wind"))
    config["data"]["visits"] = WIDE[["site"]].assign(
        **{"wind.1": [None, *[1] * 23], "wind.2": 2, "wind.3": 3}
    )
    assert counts_read(model_of(config)) == RIGHT | {("P01", "1"): ""}


def test_a_run_begins_with_what_was_read_and_left_out(tmp_path):
    counts = point_counts(periods=["May", "June", "July"]).assign(species="Wren", remark="")
    counts = pd.concat([counts, counts[:2].assign(species="Robin")])
    path = saved(tmp_path, "Wood survey\n" + counts.to_csv(index=False) + "# checked\n")
    said = "\n".join(what_was_read(model_of(wrens(path) | {"model": "open_nmixture"})))
    for fact in (
        "24 sites",
        "May, June, July",
        "216 counts",
        "Robin (2)",
        "lines above the header (1)",
        "comments",
        "not used: wind, remark",
    ):
        assert fact in said


@pytest.mark.parametrize("command", ["run", "fit_mle"])
def test_a_wild_count_stops_an_open_model_until_it_is_confirmed(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = point_counts(periods=[1, 2, 3])
    config = config_of(changed(counts, "count", 4, 100_000), "open_nmixture")
    with pytest.raises(mcmc_engine.InputError, match=r"row 5.*100,000 is far above.*very slow") as caught:
        getattr(mcmc_engine, command)(config)
    assert not list(tmp_path.iterdir())
    require_plausible_counts(model_of(following(config, str(caught.value), "confirm")))
    require_plausible_counts(model_of(config | {"model": "nmixture"}))
    require_plausible_counts(model_of(config_of(changed(counts, "count", 4, 900), "open_nmixture")))
