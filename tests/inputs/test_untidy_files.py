"""Each kind of slip, in the tables of the protocols, of communities and of marked animals too."""

import numpy as np
import pandas as pd
import pytest
from advice_cases import short_run, study
from field_files import (
    advice,
    codes,
    counts_read,
    design,
    following,
    history_texts,
    point_counts,
    refusal,
    rows_of,
    sightings,
    warning,
    wide_counts,
    workbook,
)
from support import EXAMPLES, model_of, tiny_fit

from mcmc_engine import InputError
from mcmc_engine.inputs.data_frames import table_of_frame
from mcmc_engine.inputs.summary_rows import check_summary_rows

RNG = np.random.default_rng(11)
COUNTS, WIDE = point_counts(), wide_counts()
HABITATS = COUNTS.assign(x=np.repeat(["forêt", "fen"] * 12, 3))
PASSES = WIDE[["site"]].join(
    pd.DataFrame(RNG.poisson([9, 4, 2], (24, 3)), columns=["pass1", "pass2", "pass3"])
)
BIRDS = pd.DataFrame(
    {"site": np.arange(101) // 4, "distance": [*RNG.triangular(0, 35, 100, 100).round(), None]}
)
SPECIES = pd.concat(
    [COUNTS.assign(species=name, count=RNG.poisson(1.5, 72)) for name in ("Wren", "Robin", "Jay")],
    ignore_index=True,
)
ALL_SPECIES = SPECIES.groupby(["site", "visit"], as_index=False)["count"].sum()
SEEN = sightings()
TEXTS = pd.DataFrame({"history": history_texts(SEEN)})
CAPTURES = pd.DataFrame(
    [(f"A{animal}", at + 1) for animal, at in np.argwhere(SEEN)], columns=["animal", "period"]
)
M_ARRAY, BROODS = (
    pd.read_csv(EXAMPLES / f"integrated/{name}.csv") for name in ("recaptures", "productivity")
)
GAPPED_YEARS = [2011, 2012, 2013, 2016, 2017, 2018]


def changed(table, column, rows, value):
    table = table.astype({column: object})
    table.loc[rows, column] = value
    return table


def inserted(table, at, *cells):
    return pd.concat(
        [table[:at], pd.DataFrame([cells], columns=table.columns), table[at:]], ignore_index=True
    )


def counted(counts, **formulas):
    return study("nmixture", formulas, counts=counts)


def removed(counts):
    return study("nmixture", None, {"removal": {"passes": 3}}, counts=counts)


def sighted(counts):
    return study(
        "nmixture", None, {"distance": {"transect": "point", "breaks": [0, 25, 50, 100]}}, counts=counts
    )


def community(counts, **tables):
    return study("nmixture", None, {"community": "species"}, counts=counts, **tables)


def marked(histories, model="cjs", **formulas):
    return study(model, formulas, histories=histories)


def in_columns(headings):
    return pd.DataFrame(SEEN, columns=headings)


def by_visit(**columns):
    return counted(COUNTS.assign(**{name: cells * 24 for name, cells in columns.items()}))


SLIPS = {
    "missing_code": [
        *(counted(changed(COUNTS, "wind", [3, 9], code), detection="~ wind") for code in (-1000, -666, 888)),
        *(
            counted(changed(HABITATS, "x", [0, 1, 2], code), abundance="~ x")
            for code in ("k.A.", "#NV", "#¡REF!", "n.r.", "not measured", "(blank)", "<Null>", "#####")
        ),
        marked(changed(TEXTS.assign(mass=RNG.normal(20, 2, 60).round(1)), "mass", 3, 0), survival="~ mass"),
        marked(changed(TEXTS.assign(freq=1), "freq", 3, -999)),
        study("integrated", recaptures=changed(M_ARRAY, "released", 3, 9999)),
    ],
    "similar_levels": [
        community(changed(SPECIES, "species", 0, "Wren?")),
        counted(changed(HABITATS, "x", [0, 1, 2], "foret"), abundance="~ x"),
    ],
    "unidentified_label": [
        community(changed(SPECIES, "visit", 0, "#DIV/0!")),
        counted(changed(COUNTS, "site", [0, 1, 2], "?")),
        marked(changed(CAPTURES, "animal", 1, "unringed")),
    ],
    "outlying_period": [
        study("open_nmixture", counts=changed(point_counts(periods=[1, 2, 3]), "period", 0, 99)),
        study("integrated", productivity=changed(BROODS, "year", 3, 2104)),
    ],
    "outlying_count": [
        sighted(changed(BIRDS.assign(group_size=[1, 2] * 50 + [None]), "group_size", 3, 2019))
    ],
    "all_met_again": [
        study(
            "integrated",
            recaptures=M_ARRAY.assign(**{"2023": M_ARRAY.released - M_ARRAY.iloc[:, 4:].sum(axis=1)}),
        )
    ],
    "summary_row": [
        study("integrated", recaptures=inserted(M_ARRAY, 2, 2011, 0, "both", *M_ARRAY.iloc[:2, 3:].sum())),
        marked(pd.concat([TEXTS.assign(group=["F", "M"] * 30), TEXTS.assign(group="Total")]).assign(freq=1)),
        counted(inserted(WIDE, 24, "Mittelwert", 2, 2, 2)),
        counted(inserted(WIDE, 24, "Max", 7, 5, 6)),
        counted(inserted(WIDE, 12, "South", None, None, None)),
        counted(inserted(WIDE, 3, "Marsh", *WIDE.iloc[:3, 1:].sum())),
        counted(
            pd.concat([COUNTS, COUNTS.groupby("site", as_index=False)["count"].max().assign(visit="max")])
        ),
    ],
    "column_left_out": [
        community(
            pd.concat([WIDE.assign(species=name) for name in "AB"]).rename(columns={"visit3": "visit3*"})
        ),
        counted(WIDE.rename(columns={"visit3": "third visit"})),
        removed(PASSES.assign(**{"pass4 (dusk)": RNG.poisson(1, 24)})),
        study("integrated", recaptures=M_ARRAY.rename(columns={"2022": "2022 (partial)"})),
    ],
    "counts_guessed": [
        removed(PASSES.rename(columns=lambda x: x.replace("pass", "v")).assign(y1=1, y2=[0, 1] * 12, y3=1))
    ],
    "season_spans_years": [
        by_visit(visit=["3. Mai 2019", "4. Juni 2019", "5. Mai 2023"]),
        by_visit(Datum=["03.05.2019", "14.06.2019", "15.05.2023"]),
        by_visit(visit=["May 2019", "June 2019", "May 2023"]),
        by_visit(visit=[2019, 2020, 2021]),
        by_visit(Année=[2019, 2019, 2023]),
        marked(in_columns([f"y{year}" for year in range(2011, 2017)]), "closed_captures"),
        marked(CAPTURES.assign(period=[f"{2015 + at}-05-01" for at in CAPTURES.period]), "closed_captures"),
    ],
    "clock_as_number": [
        counted(
            COUNTS.assign(start=[f"{5 + at % 5}.{at * 7 % 60:02}" for at in range(72)]), detection="~ start"
        )
    ],
    "rows_taken_as_animals": [
        sighted(BIRDS.assign(**{"Cluster size": [1, 3] * 50 + [None]})),
        marked(TEXTS.value_counts().reset_index()),
        study(
            "integrated",
            options={"first_history_year": 2001},
            histories=TEXTS.value_counts().rename("freq").reset_index().assign(age=0),
        ),
    ],
    "surveys_pooled": [
        sighted(BIRDS.assign(surveyed=["2019-05-01", "2019-06-01"] * 50 + ["2019-05-01"])),
        sighted(BIRDS.assign(Round=[1, 2] * 50 + [1])),
    ],
    "uneven_periods": [marked(in_columns(GAPPED_YEARS))],
    "deaths_not_read": [
        marked(changed(CAPTURES.assign(status="alive"), "status", len(CAPTURES) - 1, "Dead"))
    ],
}


@pytest.mark.parametrize(
    ("code", "config"),
    [pytest.param(code, each, id=f"{code}-{at}") for code in SLIPS for at, each in enumerate(SLIPS[code])],
)
def test_a_slip_gets_its_warning(code, config):
    assert code in codes(model_of(config))


@pytest.mark.parametrize(
    "config",
    [
        counted(changed(COUNTS, "wind", 3, -1), detection="~ wind"),
        counted(changed(HABITATS, "x", [0, 1, 2], "None"), abundance="~ x"),
        counted(inserted(WIDE, 24, "P25", None, None, None)),
        counted(inserted(WIDE, 2, "Marsh", 1, 0, 2)),
        counted(WIDE.assign(**{"first observer": [1, 2] * 12})),
        by_visit(visit=["Dec 2019", "Jan 2020", "Feb 2020"]),
        removed(PASSES.rename(columns={"pass3": "Pass3"})),
        sighted(BIRDS),
        community(SPECIES),
        marked(TEXTS.assign(number=range(1, 61), n=SEEN.sum(axis=1))),
        marked(in_columns(range(2011, 2017)).assign(male=[0, 1] * 30)),
        marked(changed(CAPTURES, "animal", 1, "Max")),
    ],
)
def test_what_only_resembles_a_slip_gets_none(config):
    assert not codes(model_of(config))


@pytest.mark.parametrize("name", ["Total", "Songbirds"])
def test_the_sum_of_a_community_is_no_species(name):
    assert "count twice" in refusal(community(pd.concat([SPECIES, ALL_SPECIES.assign(species=name)])))


def test_the_mark_of_an_empty_survey_is_no_species():
    records = pd.concat([SPECIES[SPECIES.site != "P01"], COUNTS[:3].assign(species="no birds")])
    model = model_of(community(records.drop(columns="count"), visits=COUNTS[["site", "visit"]]))
    assert model.surveys.species == ["Jay", "Robin", "Wren"] and model.surveys.counts.sum() == 3 * 69


def test_a_small_subtotal_is_known_by_the_covariate_that_it_lacks():
    names = [first + second for first in "ABCDEF" for second in "aeio"]
    table = WIDE.assign(site=names, elevation=range(100, 124))
    config = counted(inserted(table, 3, "Marsh", *table.iloc[:3, 1:4].sum(), None))
    assert '"Marsh" has counts that are the sums of those of 3' in warning(model_of(config), "summary_row")


def test_a_site_with_an_odd_name_is_seldom_taken_for_a_sum():
    rng, queried = np.random.default_rng(2), 0
    for _ in range(200):
        counts = COUNTS.replace({"site": {f"P{rng.integers(1, 25):02}": "Pond"}})
        counts["count"] = rng.binomial(np.repeat(rng.poisson(rng.uniform(0.5, 5), 24), 3), 0.5)
        queried += len(check_summary_rows(table_of_frame(counts, "counts")))
    assert queried <= 1


@pytest.mark.parametrize(
    "headings", [["o1", "o2", "occ3", "o4", "o5", "o6"], [*(f"o{k}" for k in range(1, 6)), "last"]]
)
def test_an_occasion_under_another_heading(headings):
    assert "may be an occasion" in refusal(marked(in_columns(headings)))


def test_occasions_go_in_order_of_time():
    def read(table):
        return sorted(model_of(marked(table)).histories.texts())

    dated = in_columns([f"2019-0{month}-01" for month in range(1, 7)])
    assert read(dated[dated.columns[::-1]]) == sorted(TEXTS.history)
    visit_first = in_columns([f"y{visit}_{year}" for year in (2019, 2020, 2021) for visit in (1, 2)])
    assert read(visit_first) == sorted(TEXTS.history)


def test_years_without_an_occasion_lengthen_the_step():
    config = marked(in_columns(GAPPED_YEARS))
    model = tiny_fit(config | {"options": advice(warning(model_of(config), "uneven_periods"), "intervals")})
    assert model.histories.schedule.durations.tolist() == [1, 1, 3, 1, 1] and not codes(model)


def test_tallied_histories():
    config = marked(TEXTS.value_counts().reset_index())
    message = warning(model_of(config), "rows_taken_as_animals")
    model = tiny_fit(following(config, message, "columns", "histories"))
    assert model.histories.frequency.sum() == 60 and not codes(model)


def test_times_of_day_on_a_workbooks_first_date():
    times = [f"{5 + at % 5:02}:{at * 7 % 60:02}" for at in range(72)]
    plain, dated = (
        design(model_of(counted(COUNTS.assign(t=cells), detection="~ t")), "detection").matrix
        for cells in (times, [f"1899-12-31 {time}:00" for time in times])
    )
    assert (plain == dated).all()


def test_a_second_sheet_of_counts_with_a_column_more(tmp_path):
    sheets = {"counts": rows_of(COUNTS[:36]), "counts (2)": rows_of(COUNTS[36:].assign(remarks="wet"))}
    config = counted(workbook(tmp_path / "birds.xlsx", sheets))
    warning(model_of(config), "sheets_left_out")
    config["data"]["counts"]["sheet"] = "all"
    assert counts_read(model_of(config)) == counts_read(model_of(counted(COUNTS)))


def test_recaptures_and_recoveries_share_a_workbook(tmp_path):
    path = workbook(tmp_path / "rings.xlsx", dict.fromkeys(["recaptures", "recoveries"], rows_of(M_ARRAY)))
    assert "sheets_left_out" not in codes(model_of(study("integrated", recaptures=path, recoveries=path)))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_slips_of_a_landscape(tmp_path):
    config = counted(COUNTS.assign(area=np.repeat([1, 2] * 12, 3)), abundance="~ offset(log(area))")
    trace = short_run(config, tmp_path / "run.h5")
    cells = pd.DataFrame({"cell": range(8), "area": [1, 2] * 4, "region": ["North", "South"] * 4})

    def found(table):
        return {finding.code for finding in trace.total(table, by="region").attrs["findings"]}

    assert found(changed(cells, "region", 2, "north")) - found(cells) == {"similar_levels"}
    assert "missing_code" in found(changed(cells, "area", 2, 9999)) - found(cells)
    with pytest.raises(InputError, match="summary of other rows"):
        found(inserted(cells, 4, "Subtotal", 6, "North"))


def test_a_number_released_in_a_merged_cell(tmp_path):
    path = workbook(
        tmp_path / "rings.xlsx", {"m": rows_of(changed(M_ARRAY, "released", 1, None))}, [(1, 2, 3, 3)]
    )
    assert "merged_counts" in codes(model_of(study("integrated", recaptures=path)))


def test_a_community_can_confirm_a_reading():
    config = community(changed(SPECIES, "count", 100, 999))
    assert not codes(model_of(following(config, warning(model_of(config), "missing_code"), "confirm")))
