"""Each message of the table readers that proposes a key is followed, and then gives the right fit."""

import numpy as np
import pandas as pd
import pytest
from field_files import (
    advice,
    codes,
    config_of,
    counts_read,
    design,
    following,
    history_texts,
    point_counts,
    refusal,
    saved,
    sightings,
    warning,
    wide_counts,
)
from support import model_of, tiny_fit

import mcmc_engine
from mcmc_engine.cli import execute

COUNTS = point_counts()
RIGHT = counts_read(model_of(config_of(COUNTS)))
TEXTS = pd.DataFrame({"history": history_texts(sightings())})


def followed(config, key, table="counts", yours=None):
    message = refusal(config)
    return tiny_fit(following(config, message.replace("YourName", yours or ""), key, table))


def test_decimal_and_dates():
    model = followed(config_of(COUNTS.assign(x=["1,250", "2,500"] * 36), detection="~ x"), "decimal")
    assert set(design(model, "detection").matrix[:, 1]) == {1250, 2500}
    model = followed(config_of(COUNTS.assign(visit=["01/05/2019", "02/05/2019", "03/05/2019"] * 24)), "dates")
    assert model.study.tables["counts"].labels("visit").levels[1] == "2019-05-02"


def test_rows_that_repeat_a_survey():
    twice = pd.concat([COUNTS.assign(species="Wren", year=2019), COUNTS.assign(species="Wren", year=2020)])
    assert len(counts_read(followed(config_of(twice), "columns"))) == 2 * len(RIGHT)
    config = config_of({"path": twice, "absent_rows": "zero"})
    assert counts_read(followed(config, "sum_rows")) == {key: str(2 * int(n)) for key, n in RIGHT.items()}


def test_species_counted_together():
    records = pd.concat([COUNTS.assign(species="Robin"), COUNTS.assign(species="Wren", count=1)])
    config = config_of({"path": records, "sum_rows": True})
    assert (
        counts_read(tiny_fit(following(config, warning(model_of(config), "species_pooled"), "where")))
        == RIGHT
    )


def test_columns_under_other_names():
    config = config_of(COUNTS.rename(columns={"site": "plot"}))
    entry = advice(refusal(config).replace("YourName", "plot"), "counts")["counts"]
    assert counts_read(tiny_fit(config_of(entry | {"path": config["data"]["counts"]}))) == RIGHT
    config = config_of(COUNTS.rename(columns={"count": "n"}))
    config["data"]["visits"] = COUNTS[["site", "visit"]]
    message = warning(model_of(config), "rows_taken_as_animals").replace("YourName", "n")
    assert counts_read(tiny_fit(following(config, message, "columns"))) == RIGHT


def test_wide_periods():
    assert counts_read(followed(config_of(wide_counts(), "open_nmixture"), "visits_per_period")) == {
        (site, visit, "1"): count for (site, visit), count in RIGHT.items()
    }


def test_periods_written_as_year_and_month():
    config = config_of(point_counts(periods=[201911, 201912, 202001]), "open_nmixture")
    model = tiny_fit(following(config, warning(model_of(config), "periods_as_numbers"), "recode"))
    assert "3 periods" in model.describe()[1] and not codes(model)


def test_stored_levels_of_periods():
    counts = point_counts(periods=["wet", "dry"])
    config = config_of(counts.assign(period=pd.Categorical(counts.period, ["wet", "dry"])), "open_nmixture")
    model = tiny_fit(following(config, warning(model_of(config), "order_in_time_guessed"), "levels"))
    assert "from wet to dry" in model.describe()[1] and not codes(model)


@pytest.mark.parametrize(
    ("x", "code", "columns"),
    [
        ([f"{day} May" for day in range(1, 25)] * 3, "measurements_as_levels", 24),
        (pd.Categorical([1, 2, 3] * 24), "factor_as_number", 3),
    ],
)
def test_a_doubt_between_levels_and_numbers(x, code, columns):
    assert "factor(x)" in warning(model_of(config_of(COUNTS.assign(x=x), detection="~ x")), code)
    model = tiny_fit(config_of(COUNTS.assign(x=x), detection="~ factor(x)"))
    assert len(design(model, "detection").names) == columns and not codes(model)


def test_a_gap_is_offered_only_the_cures_that_work():
    mass = np.where(np.arange(60) == 0, np.nan, np.arange(60) % 2)
    config = {
        "model": "robust_design",
        "data": {"histories": TEXTS.assign(mass=mass, frequency=np.where(mass == 1, 3, 1))},
        "options": {"occasions": [2, 2, 2], "conditioning": "first_capture"},
        "formulas": {"survival": "~ mass"},
    }
    assert "drop" not in refusal(config)
    values = design(followed(config, "missing_covariates", "histories"), "survival").matrix[:, 1]
    assert sorted(values) == pytest.approx([0, 90 / 119, 1])
    assert "mean" not in refusal(config_of(COUNTS.assign(sky=[None, "sun", "rain"] * 24), detection="~ sky"))


def test_the_options_of_histories(tmp_path):
    path = saved(
        tmp_path, "".join(f"{text}{text}1 1 0 {i};\n" for i, text in enumerate(TEXTS.history)), "h.inp"
    )
    config = {"model": "robust_design", "data": {"histories": path}, "options": {}}
    for _ in range(2):  # the names of the fields, and the occasions
        config["options"] |= advice(refusal(config), "options")["options"]
    config["formulas"] = {"survival": "~ length"}
    config["options"] |= advice(refusal(config), "options")["options"]
    assert design(tiny_fit(config), "survival").names == ["Intercept", "length"]


def test_numbered_columns_of_an_integrated_model():
    table = pd.DataFrame(sightings()).add_prefix("y").assign(age=0)
    config = {"model": "integrated", "data": {"histories": table}, "options": {"first_history_year": 2001}}
    assert followed(config, "columns", "histories").demography.marks[0].last_year == 2006


def test_a_guess_is_told_everywhere_and_its_cure_gives_the_fit(tmp_path, capsys):
    def fit(config, name):
        sampling = {"seed": 1, "chains": 1, "warmup": 150, "draws": 100}
        return mcmc_engine.run(config | {"sampling": sampling}, tmp_path / name, threads=1)

    config = config_of(COUNTS.assign(site=["p01", *COUNTS.site[1:]]), detection="~ wind")
    trace = fit(config, "guess.h5")
    (message,) = [
        each
        for each in mcmc_engine.open_trace(trace.path).verdict().warnings
        if each.code == "similar_levels"
    ]
    said = capsys.readouterr().err
    assert said.startswith("Read for nmixture:\n  25 sites") and message in said
    execute(["report", str(trace.path), "-o", str(tmp_path / "report.html")])
    assert "are taken as two labels" in (tmp_path / "report.html").read_text(encoding="utf-8")
    cured, right = (
        fit(following(config, message, "recode"), "a.h5"),
        fit(config_of(COUNTS, detection="~ wind"), "b.h5"),
    )
    assert (cured["total_abundance"].values == right["total_abundance"].values).all()
    with pytest.warns(UserWarning, match="far outside the data"):
        cured.predict({"wind": 500})
