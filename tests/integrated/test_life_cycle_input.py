"""Cycles and tables that are refused, and what `check` says of one that is not."""

import re

import numpy as np
import pandas as pd
import pytest
from calibrations.integrated import study
from calibrations.life_cycle import CONFIGS

from mcmc_engine import InputError
from mcmc_engine.checking import check_model, understood
from mcmc_engine.parts.life_cycle.arithmetic import Pick, evaluate, parse_expression
from tests.support import model_of


def changed(name, path, value):
    config = place = CONFIGS[f"{name}_tens"]()
    *parents, last = path.replace("cycle", "options.life_cycle").split(".")
    for key in parents:
        place = place[int(key) if key.isdigit() else key]
    place[int(last) if last.isdigit() else last] = value
    return config


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("cycle.moves.0.to", "breder", 'moves.0: there is no stage "breder". Did you mean "breeder"?'),
        ("cycle.counted", ["pairs"], 'there is no stage "pairs"'),
        ("cycle.moves.2.chance", "survial[1]", 'no rate "survial". Did you mean "survival"?'),
        ("cycle.moves.1.chance", "survival[1]", 'moves from "yearling" add up to 2 where survival[1] is 1'),
        ("cycle.moves.1.chance", "survival[0] * (1 - maturing) * 1.01", "add up to 1.01"),
        ("cycle.moves.2.chance", "productivity", 'moves from "floater" add up to'),
        ("cycle.moves.2.chance", "4.2 * maturing * (1 - maturing)", "add up to 1.0"),
        ("cycle.moves.2.chance", "survival[1] - maturing", "is -1 where"),
        ("cycle.births.0.mean", "1 / 0", "must be a number"),
        ("cycle.moves.1.to", "breeder", 'nothing reaches "floater"'),
        ("cycle.moves.2.chance", "survival", "varies by age. Pick one"),
        ("cycle.moves.2.chance", "survival[2]", "raise options.age_classes"),
        ("cycle.moves.2.chance", "survival[1, female]", "is no level in the tables"),
        ("cycle.moves.2.chance", "survival[1, sex = female]", 'has "sex"'),
        ("cycle.moves.2.chance", "survival[]", "lacks a level"),
        ("cycle.moves.2.chance", "__import__('os')", "has no meaning"),
        ("cycle.moves.2.chance", "print(1)", "is not arithmetic"),
        ("cycle.moves.2.chance", "()", "is not arithmetic"),
        ("cycle.moves.2.chance", "2 survival[1]", "is not arithmetic"),
        ("cycle.moves.2.chance", "-" * 390 + "1" * 20, "Shorten it"),
        ("cycle.moves.2.chance", ["survival"], "give arithmetic"),
        ("cycle.moves.2", {"from": "floater", "to": "breeder", "mean": 1}, 'there is no key "mean"'),
        ("cycle.moves.2", {"to": "breeder", "chance": 1}, 'the key "from" is needed'),
        ("cycle.moves", {"from": "floater"}, "must be a list"),
        ("cycle.stages", ["yearling", "yearling"], "given twice"),
        ("cycle.stages", [], "give a list"),
        ("cycle.rates", {"maturing": "probit"}, "is not a link"),
        ("cycle.rates", ["maturing"], "must be a mapping"),
        ("cycle.rates", {"maturing": "logit", "spare": "log"}, "nothing reads this rate"),
        ("cycle.rates", {"maturing": "logit", "abundance": "log"}, "Rename the rate"),
        ("cycle.series", {"bag": ["floater"]}, 'has no column "series"'),
        ("formulas.maturin", "~ 1", 'Did you mean "maturing"?'),
        ("options.breeding_age", 2, "does not go with life_cycle"),
        ("options.standard_errors", "se", 'has no column "se"'),
        ("options.minimum_broods", "broods", "neither 1, for a minimum"),
    ],
)
def test_a_bad_cycle_is_refused(path, value, message):
    with pytest.raises(InputError, match=re.escape(message)):
        check_model(changed("gradual_recruitment", path, value))


def test_normal_broods_may_sum_to_less_than_zero():
    nests = pd.DataFrame({"year": [1, 1, 2], "young": [-1.0, -2.0, 0.5]})
    model = model_of(
        {"model": "integrated", "data": {"productivity": nests}, "options": {"brood_size": "normal"}}
    )
    assert [caution.code for caution in model.study.cautions] == ["negative_count"]


@pytest.mark.parametrize(
    ("name", "path", "value", "message"),
    [
        ("two_sexes", "cycle.moves.0.chance", "survival[1]", "varies by sex"),
        ("two_sexes", "cycle.moves.0.chance", "survival[1, femal]", 'Did you mean "female"?'),
        ("two_sexes", "cycle.series.nest", ["female"], 'no such series. Did you mean "nests"?'),
        ("two_sites", "cycle.births.0.mean", "productivity[north]", 'productivity has no site "north"'),
        ("harvest", "cycle.births.0.mean", "productivity[3]", 'productivity has no age "3"'),
    ],
)
def test_a_bad_pick_is_refused(name, path, value, message):
    with pytest.raises(InputError, match=re.escape(message)):
        check_model(changed(name, path, value))


@pytest.mark.parametrize(
    ("error", "message"), [(np.nan, "other counts of its series"), (0, "is not above 0")]
)
def test_a_bad_standard_error_is_refused(error, message):
    config = CONFIGS["two_sexes_tens"]()
    config["data"]["counts"].loc[0, "se"] = error
    with pytest.raises(InputError, match=message):
        check_model(config)


def test_columns_that_were_not_read_keep_their_meaning():
    config = study()
    config["data"]["counts"] = config["data"]["counts"].assign(se=2.0, series=list("aaabbbb"))
    model = model_of(config)
    assert [series.family for series in model.demography.counts.series] == ["poisson"]
    assert any("standard_errors: se" in caution for caution in model.study.cautions)


def test_picks_reach_their_own_rows():
    demography = model_of(CONFIGS["two_sexes_tens"]()).demography
    labels = {
        str(pick): demography.rates[pick.rate].labels[demography.rows_of(pick)[1]]
        for pick in demography.cycle.picks
    }
    assert labels["survival[0, male]"] == "2002, age 0, male"
    assert labels["survival[1, female]"] == "2002, age 1+, female"


def test_check_prints_the_cycle_and_the_method():
    text = "\n".join(understood(check_model(CONFIGS["gradual_recruitment_tens"]())))
    assert "yearling -> floater, with the chance survival[1] * (1 - maturing)" in text
    assert "maturing_coef[Intercept] ~ normal(0, 1)" in text and "Method: exact" in text


def test_arithmetic_keeps_the_usual_order():
    expression = parse_expression("-2 ^ 2 + a[1] / 4 * 2 - exp(0) - -1e1")
    assert evaluate(expression, {Pick("a", (("", "1"),)): 3.0}) == -4 + 1.5 - 1 + 10
