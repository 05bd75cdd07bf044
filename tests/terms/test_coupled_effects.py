"""Effects that share a grouping have joint coordinates, which must leave their prior as it is."""

import numpy as np
import pytest
from calibrations.terms import overlapping_effects
from scipy import stats
from support import model_of

from mcmc_engine.inference.calibration import simulated_study
from mcmc_engine.inference.target import Target
from mcmc_engine.samplers.modes import with_numerical_gradient
from mcmc_engine.terms.coupled import CoupledCoordinates


@pytest.fixture(scope="module")
def target():
    rng = np.random.default_rng(1)
    fitted = Target(simulated_study(model_of(overlapping_effects()), rng)[0], for_chain=True)
    fitted.position[:] = fitted.find_mode(rng).position
    return fitted


def scattered(target, seed):
    return target.position + 0.5 * np.random.default_rng(seed).standard_normal(target.position.size)


def test_each_grouping_that_is_shared_forms_blocks(target):
    sizes = {type(each).__name__: each.size for each in target.coordinates}
    # By site: two intercepts, a slope, and two visits. The periods stand alone.
    assert sizes == {"NormalCoordinates": 3, "CoupledCoordinates": 5 * 11}
    assert np.abs(target.coordinates[-1].state["information"][:, 0, 1]).max() > 0.1


def test_the_coordinates_imply_independent_normal_effects(target):
    coupled, gaps = target.coordinates[-1], []
    assert isinstance(coupled, CoupledCoordinates)
    groups = [group for term in target.terms for group in term.groups if len(range(*group.span)) > 3]
    slots = np.concatenate([np.arange(*group.span) for group in groups])
    for seed in range(3):
        values, z = target.values_at(scattered(target, seed)).copy(), scattered(target, seed)[-coupled.size :]

        def effects(standard, values=values):
            return coupled.transform.forward(standard, values), values[slots]

        log_density, at_z = effects(z)
        jacobian = [effects(z + unit)[1] - at_z for unit in np.eye(z.size)]  # the map is linear in z
        sds = np.concatenate([np.full(len(range(*g.span)), values[g.sd_slot]) for g in groups])
        gaps.append(log_density - np.linalg.slogdet(jacobian)[1] - stats.norm.logpdf(at_z, 0, sds).sum())
    assert np.ptp(gaps) < 1e-8


def test_the_gradient_and_the_inverse(target):
    position = scattered(target, 5)
    exact, differenced = np.zeros((2, position.size))
    target.density(position, exact)
    with_numerical_gradient(target.density)(position, differenced)
    assert exact == pytest.approx(differenced, rel=1e-5, abs=1e-5)
    assert target.position_of(target.values_at(position).copy()) == pytest.approx(position, abs=1e-8)
