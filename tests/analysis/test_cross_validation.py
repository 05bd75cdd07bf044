"""Cross-validation against plain sums and integrals, and what each model leaves out."""

import numpy as np
import pandas as pd
import pytest
from advice_guard import follows, got_a_fit
from scipy import stats
from scipy.special import expit
from support import EXAMPLES, model_of

import mcmc_engine
from mcmc_engine import InputError
from mcmc_engine.analysis.cross_validation import scores
from mcmc_engine.analysis.cross_validation.folds import deal_folds

SHORT = {"sampling__chains": 1, "sampling__warmup": 150, "sampling__draws": 20}


def test_animals_with_one_history_are_left_out_one_by_one(fit):
    """An animal is seen again with 0.73 p, so its score is a ratio of integrals over p."""
    histories = pd.DataFrame({"history": ["11", "10", "11", "10"], "frequency": [9, 3, 2, 10]})
    config = {
        "model": "cjs",
        "data": {"histories": histories.assign(colony=["north", "north", "south", "south"])},
        "priors": {"survival_coef": "fixed(1)", "recapture_coef": "normal(0, 1.5)"},
    }
    run, logits = fit(config, **SHORT), np.linspace(-9, 9, 901)
    chance = expit(1) * expit(logits)
    for ask in ({"folds": 3}, {"blocks": "colony"}):
        result = mcmc_engine.compare(run, **ask)
        table = result.pointwise
        seen = table["unit"].isin(["row 1", "row 3"]).to_numpy()
        assert result.unit == "animal" and len(table) == 24 and seen.sum() == 11
        for fold, members in table.groupby("fold"):
            rest = seen[table["fold"] != fold]
            posterior = stats.norm.pdf(logits, 0, 1.5) * chance ** rest.sum() * (1 - chance) ** (~rest).sum()
            again = posterior @ chance / posterior.sum()
            expected = np.log(np.where(seen[members.index], again, 1 - again))
            np.testing.assert_allclose(members["elpd_cv"], expected, atol=0.06)
        assert table.groupby("unit")["fold"].nunique().max() == (3 if "folds" in ask else 1)


def test_a_period_is_predicted_from_those_around_it(fit):
    counts = np.array([[9, 11], [14, 10], [12, 15], [19, 14], [16, 20], [17, 23]])
    period, visit = np.indices(counts.shape).reshape(2, -1)
    config = {
        "model": "trend_nmixture",
        "data": {"counts": pd.DataFrame({"period": period, "visit": visit, "count": counts.ravel()})},
        "priors": {
            "initial_rate": "gamma(20, 1)",
            "growth": "fixed(1.1)",
            "detection_coef": "normal(0, 0.001)",
        },
    }
    run, animals = fit(config, **SHORT), np.arange(150)
    seen = stats.binom.pmf(counts[..., None], animals, 0.5).prod(axis=1)

    def log_likelihood(periods):
        forward = stats.nbinom.pmf(animals, 20, 0.5)
        for t in range(6):
            forward = (
                forward
                * (seen[t] if t in periods else 1)
                @ stats.poisson.pmf(animals, 1.1 * animals[:, None])
            )
        return np.log(forward.sum())

    table = mcmc_engine.compare(run, folds=3, blocks="time").pointwise
    assert table["fold"][::2].tolist() == table["fold"][1::2].tolist()
    for t, row in table.iterrows():
        rest = set(table.index[table["fold"] != row["fold"]])
        assert row["elpd_cv"] == pytest.approx(log_likelihood(rest | {t}) - log_likelihood(rest), abs=0.2)


STUDIES = {
    "cjs/recoveries": {},
    "cjs/config": {"formulas.survival": "~ age_class + rw1(period)"},
    "closed_captures/config": {"formulas.detection": "~ 1 + (1 | animal)"},
    "jolly_seber/config": {},
    "robust_design/config": {},
    "known_fate_nmixture/config": {},
    "trend_nmixture/config": {"options.period_effects": True, "options.count_effects": True},
    "integrated/life_cycle": {},
    "integrated/states": {},
    "spatiotemporal/config": {},
    "spatiotemporal/schools": {},
    "nmixture/community/config": {},
}


@pytest.mark.parametrize("example", STUDIES)
def test_the_fit_to_the_rest_holds_the_other_members_and_no_more(example, monkeypatch):
    """At any one draw, the rest's whole likelihood is that of the members that stayed."""
    monkeypatch.setattr(scores, "_CHAINS", 1)
    monkeypatch.setattr(scores, "_DRAWS", 25)
    model = model_of(EXAMPLES / f"{example}.yaml", {"sampling.warmup": 20} | STUDIES[example])
    holdout = model.for_cross_validation()
    left_out = deal_folds([model], [holdout], 4, None) == 0
    rest = scores._without(model, holdout, left_out)
    values, draw = next(scores._carried_over(model, rest, scores._sample(rest, holdout.states), 1))
    logs, own = holdout.log_likelihoods(values, draw)[holdout.score_of], rest.for_cross_validation()
    assert np.isfinite(logs).all() and logs[left_out].sum() < 0.05 * logs.sum() < 0
    total = own.log_likelihoods(rest.parameters.values_from(draw), draw)[own.score_of].sum()
    assert total == pytest.approx(logs[~left_out].sum(), rel=1e-6)


def test_a_closed_landscape_says_why_it_has_nothing_to_leave_out(fit):
    config = EXAMPLES / "spatiotemporal/ideal_free.yaml"
    with pytest.raises(InputError, match="cells share one population") as refusal:
        mcmc_engine.compare(fit(config, **SHORT | {"sampling__warmup": 20}), folds=2)
    follows(refusal.value)
    model = model_of(config, {"options.mixture": "negative_binomial", "priors": {}, "sampling.warmup": 20})
    holdout = model.for_cross_validation()
    assert np.isfinite(scores.score_members(model, holdout, np.arange(len(holdout.members)) % 2, 10)[0]).all()
    got_a_fit()


def test_a_period_loses_its_records_and_its_listed_zeros():
    visits = pd.DataFrame({"period": np.repeat([1, 2, 3], 2), "visit": [1, 2] * 3})
    records = pd.DataFrame({"period": [1, 1, 2, 2, 3], "visit": 1, "distance": [5, 20, 12, 31, 8]})
    options = {"distance": {"transect": "point", "truncation": 50}}
    data = {"counts": records, "visits": visits}
    model = model_of({"model": "trend_nmixture", "data": data, "options": options})
    rest = scores._without(model, model.for_cross_validation(), np.array([False, True, False]))
    assert rest.period.tolist() == [0, 0, 2, 2] and rest.counts.tolist() == [2, 0, 1, 0]


def test_a_fold_that_takes_a_period_with_it_is_refused():
    counts = pd.DataFrame({"site": [1, 1, 2, 2, 2], "period": [1, 2, 1, 2, 3], "visit": 1, "count": 3})
    model = model_of({"model": "open_nmixture", "data": {"counts": counts}})
    with pytest.raises(InputError, match="without site 2, the study loses a period"):
        scores._without(model, model.for_cross_validation(), np.array([False, True]))
