"""The scalars' marginal posterior, by which rival modes are weighed, against simulation."""

import numpy as np
import pytest
from calibrations.spatiotemporal import survey
from scipy import special
from support import model_of

from mcmc_engine.models.spatiotemporal.marginal import log_evidence, site_moments
from mcmc_engine.models.spatiotemporal.simulation import draw_fields


def model_and_values(process):
    tables = survey(4, (1, 2, 3, 4))
    config = {"model": "spatiotemporal", "data": tables, "formulas": {"abundance": "~ ice"}}
    model = model_of(config | {"options": {"process": process}})
    draw = {name: 2.0 + k for k, name in enumerate(model.parameters.all)}
    draw |= {"abundance_coef": [0.3, 0.8], "trend": 0.2, "autocorrelation": 0.6, "dispersal_precision": 1.0}
    return model, model.parameters.values_from(draw)


@pytest.mark.parametrize("process", ["additive", "process_convolution", "resource_selection"])
def test_the_sites_moments_are_those_of_simulated_fields(process):
    (model, values), rng, count = model_and_values(process), np.random.default_rng(1), 3000
    sites = model.transects.site_time, model.transects.site_cell
    fields = (draw_fields(model, values, rng) for _ in range(count))
    draws = np.array([(each.means + each.noise)[sites] for each in fields])
    mean, covariance = site_moments(model, values)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    assert np.abs(np.cov(white) - np.eye(mean.size)).max() < 5.5 / np.sqrt(count)


@pytest.mark.parametrize("noise", [0.05, 2.0])
def test_the_evidence_of_sparse_counts_is_their_mean_likelihood(noise):
    rng, counts = np.random.default_rng(2), np.array([0, 0, 1, 0, 0, 3, 0, 0, 0, 1.0])
    mean, covariance = np.linspace(-2, 0, 10), 0.8 + noise * np.eye(10)
    logs = rng.multivariate_normal(mean, covariance, 400_000)
    simulated = special.logsumexp(logs @ counts - np.exp(logs).sum(axis=1)) - np.log(len(logs))
    assert log_evidence(counts, mean, covariance) == pytest.approx(simulated, abs=0.1)
