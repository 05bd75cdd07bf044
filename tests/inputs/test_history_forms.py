"""Capture histories, and the covariates beside them, in the forms that people keep."""

import numpy as np
import pandas as pd
import pytest
from field_files import codes, design, following, history_texts, refusal, sightings, warning
from support import model_of, tiny_fit

SEEN = sightings()
COLUMNS = pd.DataFrame(SEEN, columns=[f"o{k}" for k in range(1, 7)])
TEXTS = pd.DataFrame({"history": history_texts(SEEN)})
EFFORT = np.random.default_rng(1).integers(1, 9, (len(SEEN), 3))
NAMES = [f"a{i:02}" for i in range(len(SEEN))]


def robust(histories, formulas=None, conditioning="first_capture", **data):
    options = {"occasions": [2, 2, 2], "conditioning": conditioning, "movement": "none"}
    data = {"histories": histories, **data}
    return {"model": "robust_design", "data": data, "options": options, "formulas": formulas}


def integrated(histories, **options):
    return {"model": "integrated", "data": {"histories": histories}, "options": options}


def read(config):
    return sorted(history_texts(model_of(config).histories.seen.astype(int)))


@pytest.mark.parametrize(
    "text",
    [
        COLUMNS.rename_axis("id").to_csv(),
        COLUMNS[["o2", "o1", "o3", "o6", "o5", "o4"]].to_csv(index=False),
        COLUMNS.astype(bool).to_csv(index=False),
        COLUMNS.set_axis(list("uvwxyz"), axis=1).assign(mass=3.5).to_csv(index=False),
        COLUMNS.to_csv(index=False, header=False, sep=" "),
        TEXTS.to_csv(index=False, header=False),
        TEXTS.assign(n=1).to_csv(index=False, header=False, sep=" "),
        '"ch" "freq" "sex"\n' + "".join(f'"{2 * i}:1" "{h}" 1 "F"\n' for i, h in enumerate(TEXTS.history)),
    ],
    ids=["id", "shuffled", "logical", "words", "bare matrix", "bare texts", "bare frequencies", "RMark"],
)
def test_each_form_gives_the_same_histories(text, tmp_path):
    (tmp_path / "h.txt").write_text(text)
    assert read(robust(str(tmp_path / "h.txt"))) == sorted(TEXTS.history)


def test_two_sets_of_columns_are_a_question_with_an_answer():
    config = robust(COLUMNS.join(COLUMNS[::-1].reset_index(drop=True).add_prefix("wet_")))
    assert read(following(config, refusal(config), "columns", "histories")) == sorted(TEXTS.history)


def test_a_bad_cell_or_heading_among_the_columns_is_named():
    assert 'column "o3": "2"' in refusal(robust(COLUMNS.assign(o3=[2, *SEEN[1:, 2]])))
    assert '"o3 (rain)"' in refusal(robust(COLUMNS.rename(columns={"o3": "o3 (rain)"})))
    assert "hold no 0" in refusal(robust(COLUMNS.replace(0, np.nan)))
    gap = COLUMNS.astype(float)
    gap.loc[np.flatnonzero(SEEN[:, 0])[0], "o4"] = np.nan
    assert "empty_history_cells" in codes(model_of(robust(gap)))


def test_live_and_dead_histories_are_queried():
    pairs = pd.DataFrame({"history": ["101000", "100010", "101100", "001011", "110000"] * 4})
    message = warning(model_of(robust(pairs)), "live_dead_histories")
    assert "live_dead_histories" not in codes(
        tiny_fit(following(robust(pairs), message, "confirm", "histories"))
    )
    assert "live_dead_histories" not in codes(model_of(robust(TEXTS)))


def values_by_record(model, rate):
    rows = model.population.rates[rate]
    assert len(rows.rate.design.names) == 2
    return rows.rate.design.matrix[rows.rows[rows.profile, :, 0], 1]


@pytest.mark.parametrize("form", ["effort{}", "effort.{}", "long"])
def test_a_covariate_by_animal_and_period(form):
    histories, formulas = TEXTS.assign(animal=NAMES), {"detection": "~ effort", "survival": "~ effort"}
    if form == "long":
        keys = pd.MultiIndex.from_product([NAMES, [1, 2, 3]], names=["animal", "period"])
        config = robust(histories, formulas, animals=pd.DataFrame({"effort": EFFORT.ravel()}, keys))
    else:
        config = robust(histories.assign(**{form.format(t + 1): EFFORT[:, t] for t in range(3)}), formulas)
    model = model_of(config)
    own = EFFORT[[NAMES.index(name) for name in model.histories.names]]
    assert (values_by_record(model, "detection") == np.repeat(own, 2, axis=1)).all()
    assert (values_by_record(model, "survival") == own[:, :2]).all()


@pytest.mark.parametrize("conditioning", ["first_capture", "full_capture"])
def test_a_covariate_by_group_and_period(conditioning):
    rain = pd.DataFrame({"period": [3, 2, 1] * 2, "group": list("sssnnn"), "rain": [6, 5, 4, 3, 2, 1]})
    histories = TEXTS.assign(group=list("ns") * 30)
    model = model_of(robust(histories, {"survival": "~ rain"}, conditioning, periods=rain))
    assert (
        values_by_record(model, "survival") == np.array([[1, 2], [4, 5]])[model.histories.groups.codes]
    ).all()


def test_time_stays_a_line_with_a_note_that_points_to_period():
    model = model_of(robust(TEXTS, {"survival": "~ time"}))
    assert design(model, "survival").names == ["Intercept", "time"]
    assert [note.code for note in model.study.notes] == ["time_is_a_number"]
    assert model.study.notes[0].endswith("write period.")
    assert not model_of(robust(TEXTS, {"survival": "~ period"})).study.notes


def test_dots_say_that_nobody_looked():
    seen = SEEN[SEEN[:, [0, 1, 3, 4, 5]].any(axis=1)]
    yearly = pd.DataFrame(seen, columns=range(2001, 2007)).assign(age=0)
    absent = model_of(integrated(yearly.drop(columns=2003))).demography.marks[0]
    dotted = yearly.astype(str)
    dotted[2003] = "."
    texts = pd.DataFrame({"history": dotted.iloc[:, :6].sum(axis=1), "age": 0})
    for config in integrated(dotted), integrated(texts, first_history_year=2001):
        model = model_of(config)
        (marks,) = model.demography.marks
        assert marks.searched.tolist() == [True, False, True, True, True]
        assert (marks.met == absent.met).all() and not codes(model)
    dotted.loc[np.flatnonzero(seen[:, 0])[0], 2003] = "0"
    assert "nobody looked in 2003" in refusal(integrated(dotted))


def test_ages_from_one_are_queried_and_can_be_recoded():
    config = integrated(TEXTS.assign(age=[1, 2] * 30), first_history_year=2001)
    mended = tiny_fit(following(config, warning(model_of(config), "no_age_zero"), "recode", "histories"))
    right = model_of(integrated(TEXTS.assign(age=[0, 1] * 30), first_history_year=2001))
    assert (mended.demography.marks[0].age == right.demography.marks[0].age).all() and not codes(mended)
