import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats

import mcmc_engine
from mcmc_engine import InputError, compare
from mcmc_engine.analysis.comparison import _score
from mcmc_engine.analysis.diagnostics import relative_efficiency
from mcmc_engine.cli import execute
from mcmc_engine.parts.results import Units
from mcmc_engine.trace import posterior_of


def by_enumeration(trace):
    """Each site's log-likelihood under a Poisson mixture without covariates, (chain, draw, site)."""
    counts, n = posterior_of(trace).model.parts[0].counts.reshape(-1, 3), np.arange(100)
    rate, p = np.exp(trace["abundance_coef"].values), special.expit(trace["detection_coef"].values)
    prior = stats.poisson.logpmf(n, rate)
    sites = [
        special.logsumexp(
            prior
            + np.log(special.comb(n[:, None], y)).sum(axis=1)
            + y.sum() * special.logit(p)
            + 3 * n * np.log1p(-p),
            axis=-1,
        )
        for y in counts
    ]
    return np.stack(sites, axis=-1)


@pytest.fixture(scope="module")
def small(fit, counts_of):
    return fit(counts_of(np.random.default_rng(1).poisson(3, 25), 0.6), sampling__draws=500)


@pytest.mark.filterwarnings("ignore")
def test_scores_equal_arviz_s_on_an_enumerated_likelihood(small):
    arviz = pytest.importorskip("arviz")
    logs, ours = by_enumeration(small), compare(small)
    data = arviz.from_dict(posterior={"x": small["detection_coef"].values}, log_likelihood={"y": logs})
    loo, waic, row = arviz.loo(data, pointwise=True), arviz.waic(data), ours.table.iloc[0]
    np.testing.assert_allclose(ours.pointwise["elpd_loo"], loo.loo_i, atol=0.005)
    assert row["p_loo"] == pytest.approx(loo.p_loo, abs=0.02)
    assert row["elpd_waic"] == pytest.approx(waic.elpd_waic, abs=0.01)
    # ArviZ divides the variance by n, and the paper by n − 1.
    assert row["se_loo"] == pytest.approx(loo.se * np.sqrt(25 / 24), rel=0.005)


@pytest.mark.filterwarnings("ignore:divide by zero")
def test_loo_equals_refitting_without_the_site(small, fit):
    scores = compare(small).pointwise
    worst = int(scores["elpd_loo"].idxmin())
    counts = posterior_of(small).model.parts[0].surveys.table.to_frame()
    refit = fit({"model": "nmixture", "data": {"counts": counts[counts["site"] != str(worst)]}})
    posterior_of(refit).model.parts[0].counts = (
        posterior_of(small).model.parts[0].counts[3 * worst : 3 * worst + 3]
    )
    exact = np.log(np.exp(by_enumeration(refit)).mean())
    assert scores["elpd_loo"][worst] == pytest.approx(exact, abs=0.08)


def test_the_true_model_wins_on_overdispersed_counts(clumped):
    result = compare(*clumped, draws=1000)
    assert list(result.table.index) == ["negbin", "poisson"]
    assert "negbin predicts best" in result.conclusion
    points = result.pointwise.pivot(index="unit", columns="run", values="elpd_loo")
    gaps = points["poisson"] - points["negbin"]
    assert result.table.loc["poisson", "elpd_diff"] == pytest.approx(gaps.sum())
    assert result.table.loc["poisson", "se_diff"] == pytest.approx(10 * gaps.std())


def test_an_influential_site_is_named(fit, counts_of):
    result = compare(fit(counts_of([2, 3, 1, 2, 4, 2, 3, 60], 0.9), sampling__draws=500))
    assert result.table["high_k"].iloc[0] >= 1
    assert any("Pareto k" in warning and 'The worst: site "7"' in warning for warning in result.warnings)


def test_a_weight_stands_for_identical_units(small, monkeypatch):
    whole, weights = compare(small).pointwise["elpd_loo"], np.arange(1, 26)
    trace = mcmc_engine.open_trace(small.path)
    monkeypatch.setattr(
        posterior_of(trace).model, "units", lambda: Units("animal", list(map(str, weights)), weights)
    )
    row, repeated = compare({"pooled": trace}).table.loc["pooled"], np.repeat(whole, weights)
    assert row["elpd_loo"] == pytest.approx(repeated.sum())
    assert row["se_loo"] == pytest.approx(np.sqrt(repeated.size) * repeated.std())


def test_runs_on_different_data_are_refused(small, fit, counts_of, capsys):
    other = fit(counts_of(np.random.default_rng(1).poisson(3, 25), 0.6, seed=2), "other", sampling__draws=100)
    assert execute(["compare", str(small.path), str(other.path)]) == 2
    assert "different data" in capsys.readouterr().err
    with pytest.raises(InputError, match="given twice"):
        compare([small, small.path])


def test_a_model_without_units_says_what_is_offered(small, monkeypatch):
    trace = mcmc_engine.open_trace(small.path)
    monkeypatch.setattr(posterior_of(trace).model, "units", lambda: "The years form one series.")
    with pytest.raises(InputError, match=r"The years form one series\. `mcmc-engine gof`"):
        compare(trace)


@pytest.mark.parametrize(("rare", "doubtful"), [(-1.0, False), (-30.0, True)])
def test_tied_weights_give_the_harmonic_mean(rare, doubtful):
    logs = np.repeat([rare, -0.5, -0.2], [10, 1990, 2000])
    scores = _score(logs.reshape(4, 1000, 1)).iloc[0]
    assert scores["elpd_loo"] == pytest.approx(-np.log(np.exp(-logs).mean()))
    assert (scores["pareto_k"] > 0.7) == doubtful


@pytest.mark.parametrize("draws", [30, 100, 1000])
def test_smoothing_many_units_at_once_equals_arviz_s_for_each(draws):
    """The units differ in their tails and in their autocorrelation, and so in the lengths of their tails."""
    rng = np.random.default_rng(1)
    carried, noise = np.linspace(0, 0.95, 40), rng.normal(size=(4, draws, 40))
    for draw in range(1, draws):
        noise[:, draw] = carried * noise[:, draw - 1] + np.sqrt(1 - carried**2) * noise[:, draw]
    logs = -rng.permutation(np.geomspace(0.001, 5, 40)) * (noise + 1) ** 2 - 900
    for unit, scores in _score(logs).iterrows():
        own = logs[..., unit]
        efficiency = relative_efficiency(np.exp(own - own.max())[None])[0]
        log_weights, shape = array_stats.psislw(own.ravel(), r_eff=efficiency)
        assert scores["pareto_k"] == pytest.approx(shape, abs=1e-7)
        assert scores["elpd_loo"] == pytest.approx(special.logsumexp(own.ravel() + log_weights), abs=1e-7)


def test_a_draw_that_takes_all_the_weight_is_doubted():
    logs = np.random.default_rng(1).normal(size=(4, 100, 1))
    logs[0, 0] = -2000
    scores = _score(logs).iloc[0]
    assert scores["pareto_k"] > 0.7
    assert scores["elpd_loo"] == pytest.approx(-2000 + np.log(400))
