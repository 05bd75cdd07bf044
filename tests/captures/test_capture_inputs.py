"""Every form of histories gives the same model, and a wrong one is named for what it is."""

import numpy as np
import pandas as pd
import pytest
from support import EXAMPLES, model_of

from mcmc_engine.errors import InputError
from mcmc_engine.inference.calibration import with_tables
from mcmc_engine.inference.target import Target
from mcmc_engine.models.loading import build_model

TEXTS = ["1100", "1010", "0111", "0100", "1001", "0011", "1000", "0010"]
IN_STATES = ["AB00", "B0A0", "0AAB", "0B00", "A00A", "00BB"]
LIVE_DEAD = ["10100100", "11000000", "00101010", "00001011", "10000000", "10001000"]


def config(model, histories, formulas=None, tables=None, **options):
    if isinstance(histories, list):
        histories = pd.DataFrame({"history": histories})
    data = {"histories": histories, **(tables or {})}
    return {"model": model, "data": data, "formulas": formulas or {}, "options": options}


def height(model):
    """The log-likelihood at fixed, uneven coefficients."""
    draw = {name: np.cos(np.arange(p.variable.size) + len(name)) for name, p in model.parameters.all.items()}
    values = model.parameters.values_from(draw)
    return model.kernels(values).likelihood(values)


def long_form(texts, key="period", step=1):
    rows = [
        (i, t + 1, mark) for i, text in enumerate(texts) for t, mark in enumerate(text[::step]) if mark != "0"
    ]
    return pd.DataFrame(rows, columns=["animal", key, "state"])


def entries(model, name):
    return next(variable for variable in model.variables if variable.name == name).entries()


def codes(model):
    return [caution.code for caution in model.study.cautions]


@pytest.mark.parametrize("name", ["cjs", "jolly_seber", "closed_captures"])
def test_every_form_gives_one_likelihood(name, tmp_path):
    (tmp_path / "a.inp").write_text("/* ringed */\n" + "".join(f"{text} 1;\n" for text in TEXTS))
    columns = pd.DataFrame([list(text) for text in TEXTS], columns=["y1", "y2", "y3", "y4"])
    forms = [
        str(tmp_path / "a.inp"),
        pd.DataFrame({"ch": TEXTS, "freq": 1}),
        columns,
        long_form(TEXTS).drop(columns="state"),
        long_form(TEXTS, "occasion").drop(columns="state"),
    ]
    formulas = {"recapture" if name == "cjs" else "detection": "~ period"}
    expected = height(model_of(config(name, TEXTS, formulas)))
    for form in forms:
        model = model_of(config(name, form, formulas))
        assert height(model) == pytest.approx(expected)
        assert codes(model) == []


def test_the_occasions_of_a_period_are_pooled():
    split = ["".join({"1": "01", "0": "00"}[mark] for mark in text) for text in TEXTS]
    split[0] = "11100000"
    model = model_of(config("cjs", split, occasions=[2] * 4))
    assert height(model) == pytest.approx(height(model_of(config("cjs", TEXTS))))
    assert any("pooled" in fact for fact in model.describe())


def test_a_long_table_may_name_its_states_in_words():
    table = long_form(IN_STATES).replace({"A": "shore", "B": "sea"})
    model = model_of(config("cjs", table, states=["shore", "sea"]))
    assert height(model) == pytest.approx(height(model_of(config("cjs", IN_STATES, states=["A", "B"]))))
    assert entries(model, "transition")[1] == "transition[shore→sea]"


def recoveries_in_long_form():
    dead = [(i, text[1::2].index("1") + 1, 1) for i, text in enumerate(LIVE_DEAD) if "1" in text[1::2]]
    live = long_form(LIVE_DEAD, step=2).drop(columns="state").assign(dead=0)
    return pd.concat([live, pd.DataFrame(dead, columns=live.columns)], ignore_index=True)


def test_recoveries_in_a_long_table_and_the_length_of_their_last_interval():
    formulas = {"reporting": "~ 1"}
    plain = model_of(config("cjs", LIVE_DEAD, formulas))
    assert height(model_of(config("cjs", recoveries_in_long_form(), formulas))) == pytest.approx(
        height(plain)
    )
    for intervals, last in ([1, 1, 2], 2), ([1, 1, 2, 3], 3):
        model = model_of(config("cjs", LIVE_DEAD, formulas, intervals=intervals))
        assert list(model.histories.schedule.durations) == [1, 1, 2, last]
    for years in range(2001, 2005), range(2001, 2006):
        periods = {"periods": pd.DataFrame({"period": years, "rain": np.arange(len(years)) ** 2})}
        model = model_of(config("cjs", LIVE_DEAD, {"reporting": "~ rain", "recapture": "~ rain"}, periods))
        assert entries(model, "reporting")[-1] == "reporting[2004→2005]"
        assert entries(model, "recapture") == [f"recapture[{year}]" for year in range(2002, 2005)]


@pytest.mark.parametrize(
    "arguments",
    [
        ("cjs", recoveries_in_long_form(), {"reporting": "~ 1"}),
        ("cjs", long_form(IN_STATES).assign(age=2), {"survival": "~ age"}, None, {"states": ["A", "B"]}),
        ("cjs", ["A0.0B100", "B0.0A0A0", "00.0A001"], {"reporting": "~ 1"}, None, {"states": ["A", "B"]}),
        ("jolly_seber", long_form(TEXTS, "occasion"), {}),
        ("closed_captures", long_form(TEXTS, "occasion"), {}),
    ],
)
def test_simulated_tables_are_read_as_they_were_drawn(arguments):
    name, histories, formulas, tables, options = (*arguments, None, {})[:5]
    model, rng = model_of(config(name, histories, formulas, tables, **options)), np.random.default_rng(1)
    for _ in range(10):
        values = model.parameters.values_from({name: 0 * p.start for name, p in model.parameters.all.items()})
        again = build_model(with_tables(model.study, model.simulate(values, rng).tables))
        assert again.histories.schedule.periods == model.histories.schedule.periods
        assert again.histories.frequency.sum() == model.histories.frequency.sum()
        assert np.isfinite(height(again))


def test_age_runs_on_from_the_first_capture():
    table = pd.DataFrame({"history": ["1100", "0110", "0011"], "age": [0, 2, 0]})
    formulas = {"survival": "~ age_class", "recapture": "~ since_marking"}
    model = model_of(config("cjs", table, formulas, age_classes=[0, 1, 3]))
    assert entries(model, "survival") == ["survival[age 0]", "survival[age 1–2]", "survival[age 3+]"]
    assert entries(model, "recapture") == [f"recapture[since marking {k}]" for k in (1, 2, 3)]
    at_each_capture = long_form(table["history"]).assign(age=[0, 1, 2, 3, 0, 1])
    assert height(model_of(config("cjs", at_each_capture, formulas, age_classes=[0, 1, 3]))) == pytest.approx(
        height(model)
    )


def test_a_season_that_comes_early_still_adds_a_year_of_age():
    dates = ["2019-06-10", "2020-05-20", "2021-06-15", "2022-05-28"]
    periods = {"periods": pd.DataFrame({"period": [1, 2, 3, 4], "date": dates})}
    model = model_of(config("cjs", TEXTS, {"survival": "~ age"}, periods))
    assert entries(model, "survival") == [f"survival[age {k}]" for k in range(3)]


def test_only_the_ages_and_periods_that_occur_are_reported():
    model = model_of(config("cjs", TEXTS, {"survival": "~ age_class + period"}))
    assert "survival[age 1+, 1→2]" not in entries(model, "survival")
    assert len(entries(model, "survival")) == 5


def test_a_covariate_that_varies_is_needed_only_after_marking():
    weights = {
        f"weight{t + 1}": [t + i if "1" in text[: t + 1] else None for i, text in enumerate(TEXTS)]
        for t in range(3)
    }
    model = model_of(config("cjs", pd.DataFrame({"history": TEXTS, **weights}), {"survival": "~ weight"}))
    assert model.parameters.rates["survival"].design.frame.size == 4 * 3 + 2 * 2 + 2


def test_the_robust_design_keeps_a_column_age_as_it_is_and_ages_animals_on_request():
    table = pd.DataFrame({"history": ["110100", "011011", "001110", "100001"], "age": [1, 2, 2, 1]})
    options = {"occasions": [2, 2, 2], "conditioning": "first_capture"}
    model = model_of(config("robust_design", table, {"survival": "~ age"}, **options))
    assert sorted(model.parameters.rates["survival"].design.matrix[:, 1]) == [1, 2]
    table = table.rename(columns={"age": "age_at_marking"})
    model = model_of(config("robust_design", table, {"survival": "~ age"}, **options))
    assert entries(model, "survival") == [f"survival[age {k}]" for k in (1, 2, 3)]
    target = Target(model)
    target.values[:] = model.parameters.values_from(dict.fromkeys(model.parameters.all, 0.5))
    drawn = target.draw_states(np.random.default_rng(1))["survival"]
    np.testing.assert_allclose(drawn, 1 / (1 + np.exp(-0.5 - 0.5 * np.arange(1, 4))))


def test_an_empty_period_and_uneven_dots_are_queried():
    assert codes(model_of(config("cjs", ["1001", "1010", "0011"]))) == ["period_without_captures"]
    assert codes(model_of(config("cjs", ["1.01", "1.10", "0.11"]))) == []
    assert codes(model_of(config("jolly_seber", [*TEXTS, "..11"]))) == ["uneven_dots"]
    assert codes(model_of(config("cjs", [*TEXTS, "..11"]))) == []


M_ARRAY = pd.DataFrame({"year": [1], "released": [9], "2": [3]})
WRONG = {
    r"options: \{states: \[A, B\]\}": config("cjs", IN_STATES),
    "fit the model cjs with": config("jolly_seber", IN_STATES),
    "a formula for reporting. If": config("cjs", ["10100100", "10101000"] * 5),
    "If a 1 is a dead recovery": config("cjs", ["A0B1", "A0A0"], states=["A", "B"]),
    "remove the formula for reporting": config("cjs", TEXTS, {"reporting": "~ 1"}),
    "two marks a period": config("cjs", ["110", "011"], {"reporting": "~ 1"}),
    "would count as a live capture": config("cjs", recoveries_in_long_form()),
    "an m-array": config("cjs", M_ARRAY),
    "which is a robust design": config("closed_captures", TEXTS, occasions=[2, 2]),
    "fit the model closed_captures": config("robust_design", TEXTS, occasions=[4]),
    "fit the model cjs or jolly_seber": config("robust_design", TEXTS),
    "line 9.*leading zeros|row 9.*leading zeros": config("cjs", [*TEXTS, "11"]),
    "goes from A to B": config("cjs", IN_STATES, states=["A", "B"], impossible_moves=["A->B"]),
    "Write it like A->B": config("cjs", IN_STATES, states=["A", "B"], impossible_moves=["AB"]),
    'no state "C"': config("cjs", IN_STATES, states=["A", "B"], unobservable=["C"]),
    "needs options.states": config("cjs", TEXTS, unobservable=["U"]),
    "one letter for each capture": config("cjs", IN_STATES, states=["shore", "sea"]),
    '"adult" is not an age': config(
        "cjs", pd.DataFrame({"ch": TEXTS, "age": "adult"}), {"survival": "~ age"}
    ),
    "rising from 0": config("cjs", TEXTS, {"survival": "~ age_class"}, age_classes=[1, 2]),
    "For survival by age": config("jolly_seber", TEXTS, {"survival": "~ age"}),
    "unknown for those never caught": config("jolly_seber", TEXTS, {"detection": "~ (1 | animal)"}),
    r"is \(1 \| animal\)": config("closed_captures", TEXTS, {"detection": "~ animal"}),
    "conditioning: first_capture": config("robust_design", TEXTS, {"survival": "~ age"}, occasions=[2, 2]),
    "no animal was released": config("cjs", ["001", "001"]),
    "one occasion": config("closed_captures", ["1", "1"]),
}


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_input_is_named(message):
    with pytest.raises(InputError, match=message):
        model_of(WRONG[message])


def test_a_summary_from_mark_is_named(tmp_path):
    (tmp_path / "a.inp").write_text("/* Ducks,\n male */\nrecovery matrix group=1;\n7 4 1;\n8 5;\n99 88;\n")
    with pytest.raises(InputError, match="line 3: this is a recovery matrix"):
        model_of(config("cjs", str(tmp_path / "a.inp")))


def test_the_cells_of_the_checks_do_not_depend_on_the_unit_of_time():
    labels = []
    for length in 1, 365:
        model = model_of(config("cjs", TEXTS[:4], intervals=[length] * 3))
        values = model.parameters.values_from({"survival_coef": 6, "recapture_coef": 0})
        labels.append([check.labels for check in model.replicate(values, {}, np.random.default_rng(1))])
    assert labels[0] == labels[1]


def test_recoveries_alone_have_no_recapture():
    assert set(model_of(EXAMPLES / "cjs/recoveries.yaml").parameters.rates) == {"survival", "reporting"}
