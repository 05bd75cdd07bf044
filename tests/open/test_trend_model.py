import numpy as np
import pandas as pd
import pytest
from open import dense
from open.studies import changed, refusal, values_of
from scipy import integrate, stats
from scipy.special import expit
from support import model_of

COUNTS = pd.DataFrame(
    {"period": [1, 1, 2, 2, 4, 4], "visit": [1, 2] * 3, "count": [90, 120, 101, 77, 140, 95]}
).assign(effort=[-0.5, 0.8, 0.1, -0.9, 1.0, 0.0])
DRAW = {
    "initial_rate": 150.0,
    "growth": 1.05,
    "detection_coef": [0.4, 0.7],
    "detection_period_sd": 0.3,
    "detection_period_effects": np.array([[0.1, -0.2], [0.0, 0.3], [-0.2, 0.1]]),
    "detection_count_sd": 0.2,
    "detection_count_effects": np.array([0.1, -0.1, 0.2, 0.0, -0.3, 0.05]),
}
DESIGN = np.column_stack([np.ones(6), COUNTS.effort])
LOGITS = (DESIGN * (DRAW["detection_coef"] + DRAW["detection_period_effects"].repeat(2, axis=0))).sum(axis=1)


def study(initial_rate="gamma(9, 0.05)", **more):
    return {
        "model": "trend_nmixture",
        "data": {"counts": COUNTS, **more},
        "formulas": {"detection": "~ effort"},
        "options": {"period_effects": True, "count_effects": True},
        "priors": {"initial_rate": initial_rate},
    }


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize(
    ("prior", "start"),
    [("gamma(9, 0.05)", stats.nbinom(9, 0.05 / 1.05)), ("lognormal(5, 1)", stats.poisson(150))],
)
def test_likelihood_matches_dense_matrices(prior, start, dated):
    periods = {"periods": pd.DataFrame({"period": [1, 2, 4], "time": [0, 0.5, 3]})} if dated else {}
    model, made = (
        model_of(study(prior, **periods)),
        list(zip(COUNTS["count"], expit(LOGITS + DRAW["detection_count_effects"]))),
    )
    visits = [made[:2], made[2:4], *[[]] * (not dated), made[4:]]
    gaps = [0.5, 2.5] if dated else [1, 1, 1]
    steps = [dense.transition(400, 0, lambda m, gap=gap: 1.05**gap * m) for gap in gaps]
    values = values_of(model, **DRAW)
    expected = dense.smooth(start.pmf(np.arange(400)), steps, visits)[0]
    assert model.kernels(values).likelihood(values) == pytest.approx(expected, abs=1e-6)


def test_a_counts_own_effect_is_summed_out_of_its_likelihood():
    model, abundance = model_of(study()), np.array([160, 170, 180, 190])

    def term(count, animals, logit):
        def density(effect):
            return stats.binom.pmf(count, animals, expit(logit + effect)) * stats.norm.pdf(effect, 0, 0.2)

        return np.log(integrate.simpson(density(grid := np.linspace(-2, 2, 801)), x=grid))

    expected = list(map(term, COUNTS["count"], abundance[COUNTS.period - 1], LOGITS))
    assert model.pointwise(values_of(model, **DRAW), {"abundance": abundance}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (changed(study(), "counts", 1, visit=1), "rows 1, 2"),
        (changed(study(), "counts", 2, effort=None), 'row 3, column "effort"'),
        (changed(study(), "counts", slice(None), count=None), "every count is empty"),
    ],
)
def test_bad_input_is_explained(config, message):
    assert message in refusal(config)
