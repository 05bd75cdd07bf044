"""The coordinates that follow the ridge of full capture."""

import numpy as np
import pytest
from support import EXAMPLES, model_of

from mcmc_engine.inference.target import Target
from mcmc_engine.samplers.modes import with_numerical_gradient

FLAT = EXAMPLES / "robust_design/fixed_effects.yaml"


@pytest.mark.parametrize("settings", [{}, {"formulas.emigration": "~ 1"}])
def test_the_density_is_the_plain_one_times_the_jacobian(settings):
    model, rng = model_of(FLAT, settings), np.random.default_rng(1)
    plain, own = Target(model), Target(model, for_chain=True)

    def plain_position(position):
        return plain.position_of(own.values_at(position))

    np.testing.assert_allclose(plain_position(own.position), plain.position, atol=1e-9)
    assert not np.allclose(own.position, plain.position)
    for position in own.position + rng.normal(0, 1.5, (5, own.position.size)):
        np.testing.assert_allclose(own.position_of(own.values_at(position)), position, atol=1e-8)
        steps = 1e-5 * np.eye(position.size)
        jacobian = [
            (plain_position(position + step) - plain_position(position - step)) / 2e-5 for step in steps
        ]
        gradient, differenced = np.zeros((2, position.size))
        expected = plain.density(plain_position(position)) + np.linalg.slogdet(jacobian)[1]
        assert own.density(position, gradient) == pytest.approx(expected, abs=1e-5)
        with_numerical_gradient(own.density)(position, differenced)
        np.testing.assert_allclose(gradient, differenced, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {"priors.entry_coef": "normal(-2, 1)"},
        {"formulas.entry": "~ 1"},
        {"formulas.staying_away": "~ 0 + period"},
        {"priors.staying_away_coef": "fixed(0)"},
    ],
)
def test_other_models_keep_the_plain_coordinates(settings):
    assert model_of(FLAT, settings).parameters.reparameterisation is None
