"""Data that have tripped other tools: each gets the right answer, or a clear message."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import EXAMPLES, model_of

import mcmc_engine
from mcmc_engine import InputError

COUNTS = pd.read_csv(EXAMPLES / "nmixture/counts.csv")
SITES = pd.read_csv(EXAMPLES / "nmixture/sites.csv")


def config(counts=COUNTS, sites=None, priors=None, **formulas):
    data, sampling = {"counts": counts, "sites": sites}, {"seed": 1, "chains": 2, "draws": 2000}
    return {"model": "nmixture", "data": data, "formulas": formulas, "priors": priors, "sampling": sampling}


def wide(counts):
    return pd.DataFrame(counts).rename(columns=lambda visit: f"y.{visit + 1}").rename_axis("site")


@pytest.fixture
def fit(tmp_path):
    return lambda given: mcmc_engine.run(given, tmp_path / "run.h5", overwrite=True, quiet=True, threads=1)


def exact_means(counts, largest):
    """Of log λ, logit p and the total, on a grid, under the priors normal(2, 2) and normal(0, 1.5)."""
    log_rate, logit, n = np.linspace(-9, 7, 200), np.linspace(-7, 7, 200), np.arange(largest)
    prior_n = stats.poisson.pmf(n, np.exp(log_rate)[:, None])
    log_density = stats.norm.logpdf(log_rate, 2, 2)[:, None] + stats.norm.logpdf(logit, 0, 1.5)
    total = 0
    for row in np.array(counts, float):
        seen = stats.binom.pmf(row[np.isfinite(row)], n[:, None, None], special.expit(logit)[:, None]).prod(
            axis=2
        )
        likelihood = prior_n @ seen + 1e-300
        log_density, total = log_density + np.log(likelihood), total + (prior_n * n) @ seen / likelihood
    weights = special.softmax(log_density)
    return [(weights * quantity).sum() for quantity in (log_rate[:, None], logit, total)]


@pytest.mark.parametrize(
    "counts",
    [
        pytest.param([[12, 9, 14], [0, 1, 0]], id="unequal sites and no initial values"),
        pytest.param([[3, 1, 2], [np.nan] * 3, [0, 2, np.nan]], id="a site never visited"),
        pytest.param([[0, 0, 0]] * 4, id="all zeros"),
        pytest.param([[3], [0], [5], [2]], id="one visit"),
    ],
)
def test_the_posterior_is_that_of_numerical_integration(fit, counts):
    trace = fit(
        config(wide(counts), priors={"abundance_coef": "normal(2, 2)", "detection_coef": "normal(0, 1.5)"})
    )
    summary = trace.summary(["abundance_coef", "detection_coef", "total_abundance"])
    assert (abs(summary["mean"] - exact_means(counts, 1400)) < 4 * summary["mcse"]).all()


@pytest.mark.parametrize(
    ("counts", "warning"),
    [([[0, 0]] * 9, "Every count is zero"), ([[3], [0], [5]], "No site was counted twice")],
)
def test_data_that_say_little_get_a_warning(fit, counts, warning):
    assert warning in str(fit(config(wide(counts))).verdict())


def test_200_visits_find_every_animal(fit):
    abundance = np.arange(1, 7)
    trace = fit(config(wide(np.random.default_rng(1).binomial(abundance[:, None], 0.5, (6, 200)))))
    assert trace["abundance"].median(["chain", "draw"]).values.tolist() == abundance.tolist()


def test_counts_in_the_thousands_with_low_detection(fit):
    rng = np.random.default_rng(1)
    abundance = rng.poisson(30_000, 30)
    trace = fit(config(wide(rng.binomial(abundance[:, None], 0.1, (30, 6)))))
    low, high = trace["total_abundance"].quantile([0.005, 0.995])
    assert low < abundance.sum() < high and trace.verdict().converged


def test_an_unscaled_year_gives_the_slope_of_a_centred_one(fit):
    sites = SITES.assign(year=2015 + np.arange(80) % 9)
    raw, centred = (
        fit(config(sites=sites, abundance=text))["abundance_coef"].values[..., 1]
        for text in ("~ year", "~ I(year - 2019)")
    )
    assert abs(raw.mean() - centred.mean()) < 0.1 * raw.std() and abs(raw.std() / centred.std() - 1) < 0.1


@pytest.mark.parametrize("formula", ["~ elevation + feet", "~ one"])
def test_collinear_and_constant_covariates_are_named_and_still_fit(fit, formula):
    trace = fit(config(sites=SITES.assign(feet=SITES.elevation * 3.28, one=1), abundance=formula))
    assert f"{formula.split()[-1]} is constant, or a combination" in str(trace.verdict())
    assert trace.verdict().converged


def test_row_order_does_not_change_a_draw(fit):
    formulas = {"abundance": "~ scale(elevation) + habitat", "detection": "~ scale(wind)"}
    tables = (COUNTS, SITES), (COUNTS.sample(frac=1, random_state=1), SITES[::-1])
    ordered, shuffled = (fit(config(*pair, **formulas))["abundance_coef"].values for pair in tables)
    np.testing.assert_array_equal(ordered, shuffled)


def test_a_covariate_may_be_missing_only_with_its_count():
    gaps = COUNTS.assign(wind=COUNTS.wind.where(COUNTS["count"].notna()))
    assert model_of(config(gaps, detection="~ wind")).parts[0].counts.size == COUNTS["count"].count()
    gaps.loc[[0, 4], "wind"] = None
    with pytest.raises(InputError, match='rows 1, 5, column "wind": this is empty'):
        model_of(config(gaps, detection="~ wind"))


def test_duplicates_and_sites_in_one_table_only():
    with pytest.raises(InputError, match='rows 1, 241: these rows all have site "P01", visit "1"'):
        model_of(config(pd.concat([COUNTS, COUNTS[:1]])))
    with pytest.raises(InputError, match='"sites", rows 1, 81: these rows all have site "P01"'):
        model_of(config(sites=pd.concat([SITES, SITES[:1]])))
    with pytest.raises(
        InputError, match='rows 1, 2, 3, column "site": "P01" is not in the DataFrame "sites"'
    ):
        model_of(config(sites=SITES[1:]))
    assert model_of(config(COUNTS[3:], SITES)).describe()[0] == "80 sites, of which 1 were never visited"
