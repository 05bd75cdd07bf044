import itertools

import numpy as np
import pandas as pd
import pytest
from open import dense
from open.studies import changed, log_likelihood, refusal, values_of
from scipy.special import expit
from support import model_of

from mcmc_engine.inference.calibration import gradient_error
from mcmc_engine.inference.target import Target

COEFFICIENTS = {"survival_coef": [1.0, -0.5], "recruitment_coef": [0.7, 0.2], "detection_coef": 0.3}
SNOW = np.array([0.3, -1.0, 0.8, 0.1, -0.4])
# Each animal's first period, and its records from then on.
RECORDS = {"a": (1, "1..0"), "b": (1, "11.1"), "c": (3, "1.0"), "d": (3, "11.")}


def study(records=RECORDS, **more):
    counts = pd.DataFrame(
        {
            "site": "pack",
            "period": range(1, 6),
            "count": [None, 4, 2, None, 3],
            "newly_marked": [2, 0, 2, 0, 0],
            "snow": SNOW,
            "fixed_detection": [None, 1, None, None, None],
            "fixed_recruitment": [None, 0, 0, None, 0.5],
            "fixed_survival": [None, None, None, 0.8, None],
        }
    )
    rows = [
        (animal, "pack", first + t, {".": None, "d": 1}.get(cell, cell), int(cell == "d"))
        for animal, (first, cells) in records.items()
        for t, cell in enumerate(cells)
    ]
    fates = pd.DataFrame(rows, columns=["animal", "site", "period", "alive", "dispersed"])
    data = {"counts": counts, "fates": fates if fates.dispersed.any() else fates.drop(columns="dispersed")}
    formulas = {"survival": "~ snow", "recruitment": "~ snow"} | more.pop("formulas", {})
    return {"model": "known_fate_nmixture", "data": data | more.pop("data", {}), "formulas": formulas, **more}


def cautions(config):
    return " ".join(model_of(config).study.cautions)


def survival(offset=0.0, gaps=1.0):
    return np.append(expit(1 - 0.5 * SNOW[:3] + offset), 0.8) ** gaps


def group(stay, extra_visit=()):
    means = [0, 0, np.exp(0.7 + 0.2 * SNOW[3]), 0.5]
    steps = [
        dense.transition(70, omega, lambda m, mean=mean: mean + 0.0 * m) for omega, mean in zip(stay, means)
    ]
    visits = [[], [(4, 1.0)], [(2, expit(0.3)), *extra_visit], [], [(3, expit(0.3))]]
    return dense.smooth(1 / np.maximum(np.arange(70), 1), steps, visits, [2, 0, 2, 0, 0])


def paths(first, cells, alive, staying):
    """Each course of one animal that fits its records, as its chance and the periods that it is there."""
    for last, how in itertools.product(range(first, 6), "0d"):
        steps = slice(first - 1, last - 1)
        chance = np.prod(alive[steps] * staying[steps])
        if last < 5:
            chance *= 1 - alive[last - 1] if how == "0" else alive[last - 1] * (1 - staying[last - 1])
        truth = "1" * (last + 1 - first) + how * 5
        if (last < 5 or how == "0") and all(cell in (".", true) for cell, true in zip(cells, truth)):
            yield chance, (first < np.arange(1, 6)) & (np.arange(1, 6) <= last)


def fates_term(records, alive, staying=(1.0,) * 4):
    each = (paths(*record, alive, np.array(staying)) for record in records.values())
    return sum(np.log(sum(chance for chance, _ in found)) for found in each)


def test_likelihood_matches_dense_matrices_and_every_course_of_the_marked():
    expected = group(survival())[0] + fates_term(RECORDS, survival())
    assert log_likelihood(model_of(study()), **COEFFICIENTS) == pytest.approx(expected)


def test_dispersal_uneven_steps_and_a_difference_for_the_marked():
    records, gaps = RECORDS | {"b": (1, "1..d")}, np.array([0.5, 2, 1, 0.3])
    periods = pd.DataFrame({"period": range(1, 6), "time": np.cumsum([0, *gaps])})
    config = study(records, formulas={"marked_survival": "~ 0 + male + snow"}, data={"periods": periods})
    config["data"]["fates"]["male"] = (config["data"]["fates"].animal < "c").astype(int)
    staying, model = (1 - expit(-1.5)) ** gaps, model_of(config)
    expected = group(survival(gaps=gaps) * staying)[0]
    for animal, record in records.items():
        expected += fates_term(
            {animal: record}, survival(0.6 * (animal < "c") + 0.2 * SNOW[:3], gaps), staying
        )
    found = log_likelihood(model, **COEFFICIENTS, dispersal_coef=-1.5, marked_survival_coef=[0.6, 0.2])
    assert found == pytest.approx(expected)
    assert gradient_error(model) < 1e-3


def test_repeat_counts_within_a_period():
    config = study()
    counts = config["data"]["counts"].assign(visit=1)
    config["data"]["counts"] = pd.concat([counts, counts[2:3].assign(visit=2, count=1, newly_marked=None)])
    expected = group(survival(), [(1, expit(0.3))])[0] + fates_term(RECORDS, survival())
    assert log_likelihood(model_of(config), **COEFFICIENTS) == pytest.approx(expected)


def test_group_size_adds_the_marked_animals_then_alive():
    tracked = {animal: RECORDS[animal] for animal in "abd"}
    model, rng = model_of(study(tracked)), np.random.default_rng(1)
    assert "fewer records begin" in " ".join(model.study.cautions)
    assert "total_with_marked" in model.notes()[0]
    target = Target(model)
    target.values[:] = values_of(model, **COEFFICIENTS)
    draws = [target.draw_states(rng) for _ in range(3000)]
    marked = np.array([draw["group_size"][0] - draw["abundance"][0] for draw in draws])
    expected = 0
    for record in (*tracked.values(), (3, "1")):
        chances, there = zip(*paths(*record, survival(), np.ones(4)))
        expected = expected + np.average(there, axis=0, weights=chances)
    assert marked.mean(axis=0) == pytest.approx(expected, abs=0.05)
    unmarked = np.mean([draw["total_abundance"] for draw in draws], axis=0)
    assert unmarked == pytest.approx(group(survival())[1] @ np.arange(70), abs=0.12)
    assert all((draw["total_with_marked"] == draw["group_size"][0]).all() for draw in draws)


def test_mark_histories_equal_the_long_table(tmp_path):
    (tmp_path / "fates.inp").write_text("/* two alike */ 10101100 2;\n00001011 1;\n00001000 1;\n")
    records = {"a": (1, "1110"), "b": (1, "1110"), "c": (3, "110"), "d": (3, "11")}
    config = study(data={"fates": str(tmp_path / "fates.inp")})
    expected = log_likelihood(model_of(study(records)), **COEFFICIENTS)
    assert log_likelihood(model_of(config), **COEFFICIENTS) == pytest.approx(expected)
    for history, message in ("10111000", "after a death"), ("101010", "each of the 4 steps"):
        (tmp_path / "fates.inp").write_text(f"10101010 1;\n{history} 1;\n")
        assert "line 2" in refusal(config) and message in refusal(config)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (study({"a": (1, "10.1")}), 'row 4, column "alive": this animal died'),
        (study({"a": (1, "1d1")}), 'row 3, column "alive": this animal dispersed'),
        (study({"a": (1, "0")}), "first row is its marking"),
        (study({"a": (1, "12")}), "must be 1 or 0"),
        (changed(study(), "fates", 1, period=1), "rows 1, 2"),
        (changed(study(), "fates", 1, site="other"), '"other" is not in'),
        (changed(study(), "counts", 2, newly_marked=5), 'row 3, column "newly_marked"'),
        (changed(study(), "counts", 2, count=3), 'row 3, column "count"'),
        (changed(study(), "counts", 2, fixed_detection=0), "where fixed_detection is 0"),
        (changed(study(), "counts", 2, fixed_detection=1.5), "not from 0 to 1"),
        (
            changed(changed(study(), "counts", 1, fixed_survival=1), "counts", 2, count=1, fixed_detection=1),
            "under",
        ),
        (changed(study({"a": (3, "110")}), "counts", 3, fixed_survival=1), "dies in a step"),
        (changed(study({"a": (3, "111")}), "counts", 3, fixed_survival=0), "lives through a step"),
        (study(data={"sites": pd.DataFrame({"site": ["pack", "unseen"], "size": 1})}), 'site "unseen"'),
        (study(formulas={"abundance": "~ 1"}, options={"initial": "scale"}), "plays no part"),
    ],
)
def test_impossible_data_are_refused_by_row(config, message):
    assert message in refusal(config)


def test_rates_may_be_fixed_by_period_and_a_step_without_a_row_gets_a_caution():
    config, columns = study(), ["fixed_recruitment", "fixed_survival"]
    expected, counts = log_likelihood(model_of(config), **COEFFICIENTS), config["data"]["counts"]
    assert "No row" not in cautions(config)
    periods = counts[["period", "snow", *columns]].assign(fixed_survival=[None, None, None, 0.1, None])
    config["data"] |= {"counts": counts.drop(columns=columns[0]), "periods": periods}
    assert log_likelihood(model_of(config), **COEFFICIENTS) == pytest.approx(expected)
    ahead = study(formulas={"recruitment": "~ 1"}, options={"forecast": 1})
    assert 'No row gives fixed_recruitment for site "pack", period 6' in cautions(ahead)


def test_the_scale_prior_needs_something_to_limit_the_sizes():
    config = study()
    config["data"]["counts"] = counts = config["data"]["counts"].drop(columns="fixed_detection")
    assert "No count is complete or repeated" in cautions(config)
    config["data"]["counts"] = counts.assign(count=0)
    assert "every count is zero" in refusal(config)
    for cure in ({"options": {"initial": "poisson"}}, {"priors": {"detection_coef": "normal(1, 0.3)"}}):
        assert "No count is complete" not in cautions(config | cure)


def test_groups_that_form_late_with_every_count_complete():
    config = study({"a": (3, "11")}, data={"sites": pd.DataFrame({"site": ["pack"], "first_period": [3]})})
    counts = {"count": [None, None, 3, 2, 2], "newly_marked": [0, 0, 1, 0, 0], "fixed_detection": 1}
    config["data"]["counts"] = config["data"]["counts"].assign(**counts)
    stay, means = survival(), [np.exp(0.7 + 0.2 * SNOW[3]), 0.5]
    steps = [dense.transition(9, stay[2 + t], lambda m, t=t: means[t] + 0.0 * m) for t in range(2)]
    expected = np.log(1 / 4 * steps[0][3, 2] * steps[1][2, 2] * stay[2])
    assert log_likelihood(model_of(config), **COEFFICIENTS) == pytest.approx(expected)
