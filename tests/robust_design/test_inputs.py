"""The three forms of histories, the other tables, and what is said of bad ones."""

import numpy as np
import pandas as pd
import pytest
from support import EXAMPLES, model_of

from mcmc_engine.errors import InputError
from mcmc_engine.inference.calibration import with_tables
from mcmc_engine.inference.target import Target
from mcmc_engine.models.loading import build_model

INP = """/* history, females, males, length */
0110010 2 0 1.5;
1000011 0 1 2.5;
0001100 -1 0 0.5;
0000101 0 3 3.5;
1100000 1 0 1.0;
"""
TEXTS = pd.DataFrame(
    {
        "ch": ["0110010", "1000011", "0001100", "0000101", "1100000"],
        "freq": [2, 1, -1, 3, 1],
        "group": ["f", "m", "f", "m", "f"],
        "length": [1.5, 2.5, 0.5, 3.5, 1.0],
    }
)
SURVEYS = [(9, 1), (9, 2), (9, 3), (10, 1), (10, 2), (11, 1), (11, 2)]
FIRST = {"conditioning": "first_capture"}


def long_table():
    rows = []
    for record in TEXTS.itertuples():
        caught = [j for j, mark in enumerate(record.ch) if mark == "1"]
        for copy in range(abs(record.freq)):
            name = "0" * copy + str(record.Index)
            for j in caught:
                rows.append(
                    (
                        name,
                        *SURVEYS[j],
                        record.group,
                        record.length,
                        record.freq < 0 and j == caught[-1],
                        j % 3,
                    )
                )
    return pd.DataFrame(rows, columns=["animal", "period", "occasion", "group", "length", "lost", "wind"])


def build(histories=TEXTS, formulas=None, priors=None, tables=None, **options):
    if not (isinstance(histories, pd.DataFrame) and "occasion" in histories) and "intervals" not in options:
        options.setdefault("occasions", [3, 2, 2])
    data = {"histories": histories, **(tables or {})}
    config = {
        "model": "robust_design",
        "data": data,
        "formulas": formulas,
        "priors": priors,
        "options": options,
    }
    return model_of(config)


def likelihood(model):
    target = Target(model)
    coefficients = {name: np.linspace(-0.5, 0.7, p.variable.size) for name, p in model.parameters.all.items()}
    return target.kernels.likelihood(model.parameters.values_from(coefficients))


def cautions(model):
    return " ".join(model.study.cautions)


@pytest.mark.parametrize("options", [FIRST, {}])
def test_every_form_and_row_order_gives_one_likelihood(tmp_path, options):
    (tmp_path / "x.inp").write_text(INP)
    TEXTS.to_csv(tmp_path / "x.csv", index=False)
    formulas = {"survival": "~ group", "detection": "~ occasion + recaptured" + " + length" * bool(options)}
    long = long_table()
    animals = long.drop_duplicates("animal")[["animal", "group", "length"]]
    models = [
        build(tmp_path / "x.inp", formulas, groups=["f", "m"], covariates=["length"], **options),
        build(tmp_path / "x.csv", formulas, intervals=[0, 0, 1, 0, 1, 0], **options),
        build(TEXTS[::-1], formulas, **options),
        build(long.sample(frac=1, random_state=1), formulas, **options),
        build(long.drop(columns=["group", "length"]), formulas, tables={"animals": animals[::-1]}, **options),
    ]
    np.testing.assert_allclose([likelihood(model) for model in models], likelihood(models[0]), rtol=1e-12)
    assert models[3].histories.schedule.periods == ["9", "10", "11"]
    assert models[3].describe()[0].startswith("8 animals")


def test_dates_times_and_intervals_agree():
    dates = pd.DataFrame(
        {"period": ["wet", "dry", "late"], "date": ["2000-01-01", "2004-01-01", "2012-01-01"]}
    )
    dated = build(tables={"periods": dates[::-1]})
    timed = build(tables={"periods": pd.DataFrame({"period": [1, 2, 3], "time": [1, 5, 13]})})
    spaced = build(intervals=[0, 0, 4, 0, 8, 0])
    assert likelihood(dated) == pytest.approx(likelihood(spaced)) == likelihood(timed) != likelihood(build())
    assert {v.name: v for v in dated.variables}["survival"].dimensions["interval"] == ["wet→dry", "dry→late"]
    assert "unevenly spaced" in cautions(build(long_table().replace({"period": {11: 13}})))
    assert "unevenly spaced" not in cautions(build(long_table()))


def test_a_survey_covariate_may_stand_in_the_long_table():
    surveys = pd.DataFrame(SURVEYS, columns=["period", "occasion"]).assign(wind=np.arange(7) % 3)
    listed = build(
        long_table().drop(columns="wind"), {"detection": "~ wind"}, tables={"surveys": surveys[::-1]}
    )
    assert likelihood(listed) == pytest.approx(likelihood(build(long_table(), {"detection": "~ wind"})))


def test_scale_sees_every_animal():
    model = build(long_table(), {"survival": "~ scale(length)"}, **FIRST)
    lengths = TEXTS.length.repeat(TEXTS.freq.abs())
    column = model.parameters.rates["survival"].design.matrix[:, 1]
    np.testing.assert_allclose(np.sort(column), np.sort((lengths - lengths.mean()) / lengths.std()))


def test_a_level_of_the_last_period_has_no_survival_coefficient():
    periods = {"periods": pd.DataFrame({"period": [1, 2, 3], "boat": ["a", "b", "c"]})}
    model = build(formulas={"survival": "~ boat", "emigration": "~ boat"}, tables=periods, **FIRST)
    assert model.parameters.rates["survival"].design.names == ["Intercept", "boat[b]"]
    assert model.parameters.rates["emigration"].design.names == ["Intercept", "boat[c]"]


def test_the_work_does_not_grow_with_the_augmented_size_or_the_frequencies():
    small, large = (
        build(augmented_size=50),
        build(TEXTS.assign(freq=TEXTS.freq * 10**6), augmented_size=10**10),
    )
    shapes = [
        [array.shape for array in Target(model).kernels.likelihood.data.work] for model in (small, large)
    ]
    assert shapes[0] == shapes[1]
    target = Target(large)
    target.values_at(target.position)
    assert 8 * 10**6 < target.draw_states(np.random.default_rng(1))["superpopulation"] < 2 * 10**10


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0110010 1;\n011001 1;", 'x.inp, line 2, .*"011001" does not have one mark for each of the 7'),
        ("0110010 1;\n\n0000000 1;", "x.inp, line 3, .* has no capture"),
        ("0110010 1\n0110011 1;", 'x.inp, line 1: this record does not end with ";"'),
        ("0110010 1;\n01A0010 1;", "x.inp, line 2, .* is not a history"),
        ("0110010 1.5;", "x.inp, line 1, .* is not a number of animals"),
        ("0110010 0;", "no animals"),
        ("0110010 1;\n01.0010 1;", "x.inp, line 2: this animal was not surveyed"),
    ],
)
def test_bad_mark_files(tmp_path, text, message):
    (tmp_path / "x.inp").write_text(text)
    with pytest.raises(InputError, match=message):
        build(tmp_path / "x.inp")


def shares(**columns):
    return {"tables": {"marked_share": pd.DataFrame(columns)}}


LONG = long_table()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"formulas": {"detection": "~ length"}},
            '"length" differs between animals.*never seen.*first_capture',
        ),
        ({"formulas": {"survival": "~ (1 | animal)"}}, '"animal" differs between animals'),
        ({"formulas": {"survival": "~ (1 | animal)"}, **FIRST}, "frequency above 1"),
        ({"formulas": {"survival": "~ occasion"}}, "belongs to a survey"),
        ({"formulas": {"survival": "~ lenght"}}, 'Did you mean "length"'),
        ({"formulas": {"entry": "~ 1"}, **FIRST}, "plays no part"),
        ({"formulas": {"detection": "~ (1 | animal)"}, "mixture_classes": 2}, "Keep one"),
        (
            {"priors": {"detection_coef": "logit_beta(detection_a, detection_b)"}},
            "a coefficient for each survey",
        ),
        ({"occasions": None}, "does not say which occasions"),
        ({"occasions": [7]}, "two periods or more"),
        ({"occasions": [3, 2, 2], "intervals": [0, 1, 0, 0, 1, 0]}, "unlike options.occasions"),
        ({"histories": TEXTS.rename(columns={"group": "sex"}), "groups": ["sex"]}, "of a MARK file"),
        ({"augmented_size": 3}, "counts the animals seen too"),
        ({"augmented_size": {"f": 30}}, "no size for m"),
        ({"histories": TEXTS.assign(ch=TEXTS.ch.astype(int))}, "leading zeros"),
        ({"histories": TEXTS.assign(animal=[1, 2, 3, 3, 4])}, 'all have animal "3"'),
        ({"histories": TEXTS.rename(columns={"ch": "x"})}, 'need a column "history"'),
        ({"histories": TEXTS.assign(group=["f", None, "f", "m", "m"])}, "row 2, .*empty"),
        ({"histories": LONG.assign(lost=1)}, "must be on its last capture"),
        ({"histories": LONG.assign(group=np.arange(len(LONG)))}, "these differ"),
        ({"histories": LONG, "occasions": [2, 2, 2]}, 'period "9" has the occasions 1, 2, 3'),
        (
            {"histories": LONG, "tables": {"animals": pd.DataFrame({"animal": ["0"], "group": "f"})}},
            '"00" is not in',
        ),
        ({"histories": LONG, "tables": {"periods": pd.DataFrame({"period": [9, 10]})}}, '"11" is not in'),
        (
            {
                "histories": LONG,
                "tables": {"surveys": pd.DataFrame(SURVEYS[1:], columns=["period", "occasion"])},
            },
            "no occasion",
        ),
        (
            {"tables": {"periods": pd.DataFrame({"period": [1, 2, 3], "time": [1, 2, 2]})}},
            "two periods have one time",
        ),
        ({"tables": {"periods": pd.DataFrame({"period": [1, 2]})}}, "gives 3 periods"),
        (shares(group=["f"], marked=5, unmarked=2), 'no row for group "m"'),
        (shares(marked=[0], unmarked=9), "no marked animal"),
        (shares(estimate=[80], se=3), "is not a share"),
        (shares(estimate=[0.8], se=0.5), "too large"),
        (shares(estimate=[0.8, 0.7], se=0.05), "Keep one"),
        (shares(share=[0.8]), "marked and unmarked, or estimate and se"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        build(**arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formulas": {"staying_away": "~ period"}, **FIRST}, "staying_away of 1→2 is its prior alone"),
        ({"formulas": {"survival": "~ period", "emigration": "~ 0 + period"}}, "last interval, 2→3"),
        ({"formulas": {"entry": "~ 0 + period"}}, "entry is the same for all groups"),
        ({"formulas": {"entry": "~ group"}}, "entry has no value of its own for the first period"),
        ({"occasions": [1] * 7}, "No animal was caught twice"),
        (
            {"histories": TEXTS[[True, False, False, True, False]], **FIRST},
            'No animal of group "f" was seen in period 2',
        ),
        ({"histories": pd.concat([LONG, LONG[:2]])}, "2 rows repeat a sighting"),
    ],
)
def test_cautions(arguments, message):
    assert message in cautions(build(**arguments))


def test_no_caution_without_cause():
    assert not cautions(build(formulas={"survival": "~ (1 | period)", "emigration": "~ period"}))
    assert not cautions(build(formulas={"entry": "~ group * I(time > 0)"}))


def test_a_survey_covariate_is_found_where_no_animal_is_seen_twice():
    model = build(LONG.assign(animal=np.arange(len(LONG)), lost=0), {"detection": "~ wind"})
    assert model.parameters.rates["detection"].design.matrix[:, 1].tolist() == [0, 1, 2, 0, 1, 2, 0]


def test_the_description_says_which_period_each_rate_reads():
    facts = " ".join(build().describe())
    assert "interval's first period, and movement those of its second" in facts
    assert "Entry reads those of the period entered" in facts


def test_a_period_of_dots_has_no_first_capture_abundance():
    table = pd.DataFrame({"history": ["110..01", "010..11", "000..10"]})
    variables = {v.name: v for v in build(table, {"detection": "~ 0 + survey"}, **FIRST).variables}
    assert variables["abundance"].dimensions == {"period": ["1", "3"]}


def test_marked_share_scales_each_group():
    counted = shares(group=["m", "f", "m"], marked=[30, 8, 29], unmarked=[20, 2, 19])
    estimated = shares(period=[3, 1, 2], estimate=[0.9, 0.5, 1], se=[0.03, 0.1, 0])
    expected = [([0.75, 0.6], [np.sqrt(27 / 144 / 13), np.sqrt(0.24 / 101)]), ([0.5, 1, 0.9], [0.1, 0, 0.03])]
    for arguments, (mean, sd), shape in zip((counted, estimated), expected, ((2, 1), (1, 3))):
        target, rng = Target(build(**arguments)), np.random.default_rng(1)
        target.values_at(target.position)
        draws = [target.draw_states(rng) for _ in range(2000)]
        share = np.array([draw["marked_share"] for draw in draws])
        np.testing.assert_allclose(share.mean(axis=0), mean, atol=0.01)
        np.testing.assert_allclose(share.std(axis=0), sd, rtol=0.07)
        draw = draws[0]
        totals = draw["abundance_by_group"] / share[0].reshape(shape)
        np.testing.assert_allclose(draw["total_abundance_by_group"], totals)
        np.testing.assert_allclose(draw["total_abundance"], totals.sum(axis=0))
        np.testing.assert_allclose(
            draw["total_alive"], (draw["alive_by_group"] / share[0].reshape(shape)).sum(axis=0)
        )


@pytest.mark.parametrize(
    "make",
    [
        lambda: model_of(EXAMPLES / "robust_design/fixed_effects.yaml"),
        lambda: model_of(EXAMPLES / "robust_design/photo_identification/config.yaml"),
        lambda: build(formulas={"detection": "~ length + (1 | animal)"}, **FIRST),
        lambda: build(LONG, {"detection": "~ wind + group"}, {"entry_coef": "normal(-1, 0.5)"}),
    ],
)
def test_simulated_tables_are_read_back_with_the_same_priors(make):
    model, rng = make(), np.random.default_rng(1)
    simulation = model.simulate(model.parameters.values_from(model.draw_prior(rng)), rng)
    again = build_model(with_tables(model.study, simulation.tables))
    assert again.parameters.prior_texts() == model.parameters.prior_texts()
    assert again.variables == model.variables
