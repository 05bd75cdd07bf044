"""Records of what was seen become counts with their zeros, as pandas computes them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import model_of

from mcmc_engine import InputError
from mcmc_engine.inputs.loading import Sources
from mcmc_engine.models.loading import load_config, load_study

KEYS = ["site", "period", "visit"]
RNG = np.random.default_rng(1)
GRID = pd.MultiIndex.from_product([list("ABCDEF"), [2019, 2020], [1, 2, 3]], names=KEYS).to_frame(index=False)
VISITS = GRID.sample(30, random_state=1).assign(wind=RNG.integers(0, 6, 30))
BIRDS = VISITS.sample(50, replace=True, random_state=2).assign(
    species=RNG.choice(["Wren", "Robin"], 50), distance=RNG.integers(1, 99, 50)
)
WRENS = BIRDS[BIRDS.species == "Wren"]
FLOCKS = BIRDS.groupby([*KEYS, "species", "wind"]).size().reset_index(name="count")


def config(counts, visits=None, sites=None, **keys):
    return {
        "model": "nmixture",
        "data": {"counts": {"path": counts, **keys}, "visits": visits, "sites": sites},
    }


def counted(study, column="count"):
    table = study.tables["counts"]
    return dict(zip(zip(*(table[key].cells() for key in KEYS)), table[column].cells()))


def expected(birds, surveys, absent="0"):
    sizes = birds.groupby(KEYS).size()
    return {
        tuple(map(str, key)): str(sizes.get(key, absent))
        for key in surveys[KEYS].itertuples(index=False, name=None)
    }


def test_birds_are_counted_in_the_surveys_made():
    study = load_study(config(WRENS[[*KEYS, "distance"]], VISITS))
    assert counted(study) == expected(WRENS, VISITS)
    assert list(counted(study, "wind").values()) == list(map(str, VISITS.wind))
    assert "0" in counted(study).values() and not study.cautions


@pytest.mark.parametrize("records", [BIRDS, FLOCKS])
def test_a_species_keeps_its_zeros(records):
    keys = {"where": {"species": "Wren"}}
    assert counted(load_study(config(records, VISITS, **keys))) == expected(WRENS, VISITS)
    assert counted(load_study(config(records, absent_rows="zero", **keys))) == expected(WRENS, GRID)
    study = load_study(config(records, absent_rows="missing", **keys))
    assert counted(study) == expected(WRENS, BIRDS)
    assert counted(study, "wind") == {tuple(map(str, row[:3])): str(row[3]) for row in BIRDS.to_numpy()}


def test_one_reading_serves_every_species():
    sources = pickle.loads(pickle.dumps(Sources(load_config(config(FLOCKS)))))
    assert sources.labels("species") == ["Robin", "Wren"]
    for species in ("Robin", "Wren"):
        table = sources.tables({"species": species})["counts"]
        assert (len(table), table.counts("count").sum()) == (
            len(expected(BIRDS, BIRDS)),
            sum(BIRDS.species == species),
        )


def test_a_model_takes_one_species_and_ignores_the_strays_of_others():
    strays = BIRDS[:2].assign(species="Robin", site=["Z", None])
    given = config(pd.concat([BIRDS, strays]), VISITS, where={"species": "Wren"})
    assert model_of(given, {"formulas.detection": "~ wind"}).parts[0].counts.sum() == len(WRENS)


def test_absent_rows_may_be_missed_visits():
    assert counted(load_study(config(WRENS, VISITS, absent_rows="missing"))) == expected(
        WRENS, VISITS, absent=""
    )


def test_a_site_where_nothing_was_seen_gets_zeros_from_the_sites_table():
    study = load_study(config(WRENS, sites=pd.DataFrame({"site": list("ABCDEFG")}), absent_rows="zero"))
    assert [count for key, count in counted(study).items() if key[0] == "G"] == ["0"] * 6


def test_a_missed_visit_stays_missed_and_a_row_without_a_species_is_no_bird():
    rows = {"site": list("ABCC"), "period": 1, "visit": 1, "species": [None, "Robin", "Wren", "Robin"]}
    study = load_study(config(pd.DataFrame(rows | {"count": [None, 2, 3, 1]}), where={"species": "Wren"}))
    assert list(counted(study).values()) == ["", "0", "3"]
    study = load_study(config(pd.DataFrame(rows), absent_rows="missing"))
    assert list(counted(study).values()) == ["0", "1", "2"]
    assert "Robin, Wren were counted together" in study.cautions[0]


def test_flocks_are_added_up_only_when_asked():
    assert counted(load_study(config(FLOCKS, VISITS, sum_rows=True))) == expected(BIRDS, VISITS)
    with pytest.raises(InputError, match="sum_rows: true"):
        load_study(config(FLOCKS, VISITS))
    with pytest.raises(InputError, match="Choose a species"):
        model_of(config(FLOCKS))


def test_selecting_whole_surveys_or_sites_makes_no_zeros():
    assert counted(load_study(config(WRENS, VISITS), where={"period": 2019})) == expected(
        WRENS, VISITS[VISITS.period == 2019]
    )
    sites = pd.DataFrame({"site": list("ABCDEF"), "region": list("NNNSSS")})
    study = load_study(config(WRENS, VISITS, sites), where={"region": "N"})
    assert counted(study) == expected(WRENS, VISITS[VISITS.site < "D"])
    calm = {"path": VISITS, "where": {"wind": [0, 1, 2]}}
    assert counted(load_study(config(WRENS[KEYS], calm))) == expected(WRENS, VISITS[VISITS.wind < 3])
    study = load_study(config(WRENS, VISITS, where={"period": 2019}))
    assert counted(study) == expected(WRENS, VISITS[VISITS.period == 2019])


def test_counts_without_a_zero_get_a_warning_until_the_config_settles_it():
    seen = FLOCKS[FLOCKS.species == "Wren"]
    assert "no count is zero" in load_study(config(seen)).cautions[0]
    assert not load_study(config(seen, absent_rows="missing")).cautions
    assert not load_study(config(seen.assign(count=seen["count"] + 40))).cautions


def test_an_unnamed_column_of_counts_gets_a_warning():
    seen = FLOCKS[FLOCKS.species == "Wren"].rename(columns={"count": "n"})
    assert "no survey has two" in load_study(config(seen, VISITS)).cautions[0]


@pytest.mark.parametrize(
    ("given", "formula", "message"),
    [
        (config(WRENS), "~ 1", 'If each row is one animal, list the surveys made in a "visits" table'),
        (config(WRENS, VISITS[VISITS.site != "A"]), "~ 1", 'has no such survey .the first is site "A"'),
        (config(WRENS, pd.concat([VISITS, VISITS[:1]])), "~ 1", '"visits", rows 1, 31: these rows all have'),
        (config(WRENS.drop(columns="period"), VISITS), "~ 1", 'has a column "period", so add one here'),
        (config(BIRDS, VISITS, where={"species": "wren"}), "~ 1", 'Did you mean "Wren"'),
        (config(WRENS, VISITS), "~ distance", 'column "distance": these differ, but both are of site'),
        (
            config(WRENS, VISITS.assign(rain=[None, *range(29)])),
            "~ rain",
            '"visits", row 1, column "rain": this is empty',
        ),
        (config(WRENS, absent_rows="zero"), "~ wind", 'at surveys for which it has no row, column "wind"'),
        (config(WRENS.assign(visit="2019-05-01"), absent_rows="zero"), "~ 1", "visits are dates here"),
    ],
)
def test_records_that_cannot_be_counted_say_why(given, formula, message):
    with pytest.raises(InputError, match=message):
        model_of(given, {"formulas.detection": formula})
