import json

import numpy as np
import pandas as pd
import pytest
from support import CASES, EXAMPLES, needs_shared

from mcmc_engine import InputError, fit_mle
from mcmc_engine.cli import execute
from mcmc_engine.inference.mle.estimates import selection_table

EXAMPLE = EXAMPLES / "nmixture/config.yaml"


def survey(counts, **columns):
    sites, visits = np.indices(counts.shape).reshape(2, -1)
    table = pd.DataFrame({"site": sites, "visit": visits, "count": counts.ravel(), **columns})
    return {"model": "nmixture", "data": {"counts": table}}


@needs_shared
@pytest.mark.parametrize("mixture", ["poisson", "negative_binomial", "zero_inflated_poisson"])
def test_matches_unmarked(mixture):
    theirs = json.loads((CASES / "mallard/unmarked.json").read_text())[mixture]
    fit = fit_mle(CASES / "mallard/config.yaml", settings={"options.mixture": mixture})
    estimates, errors = fit.estimates["estimate"].to_numpy(copy=True), fit.estimates["se"].to_numpy(copy=True)
    last = estimates[-1]
    if mixture == "negative_binomial":
        estimates[-1], errors[-1] = np.log(last), errors[-1] / last
    if mixture == "zero_inflated_poisson":
        estimates[-1], errors[-1] = np.log(last / (1 - last)), errors[-1] / (last * (1 - last))
    assert fit.log_likelihood == pytest.approx(theirs["max_log_likelihood"], abs=1e-5)
    assert estimates == pytest.approx(list(theirs["estimates"].values()), abs=1e-4)
    assert errors == pytest.approx(list(theirs["standard_errors"].values()), rel=1e-3)
    assert not fit.warnings


@pytest.mark.parametrize("entry", ["detection_coef[Intercept]", "detection_coef[wind]", "zero_inflation"])
def test_fixing_a_parameter_at_its_profile_bound_costs_half_a_chi_square(entry):
    settings = {"options.mixture": "ZIP", "formulas.abundance": "~ 1"}
    fit = fit_mle(EXAMPLE, settings=settings)
    name, _, label = entry.rstrip("]").partition("[")
    for bound in fit.profile(entry).loc[entry]:
        prior = {label: f"fixed({bound})"} if label else f"fixed({bound})"
        held = fit_mle(EXAMPLE, settings=settings | {f"priors.{name}": prior})
        assert fit.log_likelihood - held.log_likelihood == pytest.approx(3.8415 / 2, abs=0.01)


def test_one_visit_cannot_separate_abundance_from_detection():
    rng = np.random.default_rng(1)
    cover = rng.normal(size=200)
    config = survey(rng.poisson(np.exp(1 + 0.5 * cover))[:, None], cover=cover)
    fit = fit_mle(config, settings={"formulas.abundance": "~ cover"})
    assert fit.redundant == ["abundance_coef[Intercept]", "detection_coef[Intercept]"]
    assert fit.rank == 2
    assert "cannot separate" in fit.warnings[0]
    assert fit.estimates["se"].isna().tolist() == [True, False, True]
    assert fit.profile("detection_coef").to_numpy().tolist() == [[-np.inf, np.inf]]


def test_perfect_detection_is_a_limit_and_not_a_redundancy():
    counts = np.repeat(np.random.default_rng(1).poisson(3, (50, 1)), 3, axis=1)
    fit = fit_mle(survey(counts))
    assert (fit.rank, fit.redundant) == (2, [])
    assert "limit" in fit.warnings[0]
    assert fit.estimates["se"].iloc[0] == pytest.approx(counts[:, 0].sum() ** -0.5, rel=1e-3)
    low, high = fit.profile().iloc[1]
    assert 3 < low < 8 and high == np.inf


def test_c_hat_tells_overdispersed_counts_from_poisson_ones():
    rng = np.random.default_rng(2)

    def c_hat(rates):
        return fit_mle(survey(rng.binomial(rng.poisson(rates)[:, None], 0.6, (200, 3)))).estimate_c_hat(20)

    assert c_hat(np.full(200, 5.0)) == pytest.approx(1, abs=0.2)
    assert c_hat(rng.gamma(1, 5, 200)) > 2


@pytest.mark.parametrize(("c_hat", "column"), [(1, "AICc"), (2, "QAICc")])
def test_selection_table(c_hat, column):
    fits = {"null": fit_mle(EXAMPLE, settings={"formulas.abundance": "~ 1"}, c_hat=c_hat)}
    fits["full"] = full = fit_mle(EXAMPLE, c_hat=c_hat)
    table, k = selection_table(fits), 6 + (c_hat > 1)
    assert list(table.index) == ["full", "null"]
    assert table[column].iloc[0] == pytest.approx(
        -2 * full.log_likelihood / c_hat + 2 * k + 2 * k * (k + 1) / (79 - k)
    )
    assert table["weight"].sum() == pytest.approx(1)
    assert full.estimates["se"].to_numpy() == pytest.approx(fit_mle(EXAMPLE).estimates["se"] * c_hat**0.5)


def test_other_data_are_refused():
    with pytest.raises(InputError, match="not comparable"):
        selection_table({"a": fit_mle(EXAMPLE), "b": fit_mle(survey(np.array([[1, 2], [3, 1], [0, 1]])))})


def test_likelihoods_that_condition_on_different_things_are_not_ranked():
    histories = pd.DataFrame({"history": ["110010", "010100", "001101", "100011", "000110", "101000"] * 8})
    config = {"model": "robust_design", "data": {"histories": histories}}
    fits = [
        fit_mle(config | {"options": {"occasions": [2, 2, 2], "movement": "none", "conditioning": kind}})
        for kind in ("full_capture", "first_capture")
    ]
    with pytest.raises(InputError, match="given its first period"):
        selection_table(dict(zip("ab", fits)))


def test_command(tmp_path, capsys):
    null = tmp_path / "null.yaml"
    null.write_text(f"model: nmixture\ndata: {{counts: '{EXAMPLE.parent / 'counts.csv'}'}}")
    assert execute(["mle", str(EXAMPLE), str(null), "--c-hat", "1.5"]) == 0
    printed = capsys.readouterr().out
    assert "QAICc" in printed and "detection_coef[wind]" in printed
    assert execute(["mle", str(EXAMPLE), "--c-hat", "0.5"]) == 2
