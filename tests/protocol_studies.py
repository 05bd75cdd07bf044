"""What the tests of the protocols share."""

import numpy as np
from calibrations import protocols as studies
from support import model_of

from mcmc_engine.inference.calibration import with_tables
from mcmc_engine.models.loading import build_model
from mcmc_engine.variables import in_drawn_order, split_draws

PROTOCOLS = list(studies.PROTOCOLS)


def simulated(config, seed=3):
    """A model of data from its own prior, the values that gave them, and those data."""
    template, rng = model_of(config), np.random.default_rng(seed)
    draw = template.draw_prior(rng)
    tables = template.simulate(template.parameters.values_from(draw), rng).tables
    model = build_model(with_tables(template.study, tables))
    return model, draw, tables["counts"]


def states_at(model, values, count):
    variables, rng = in_drawn_order(model.variables), np.random.default_rng(1)
    rows, states = np.zeros((count, sum(v.size for v in variables))), model.kernels(values).states
    for row in rows:
        states(rng, row)
    return split_draws(rows, variables)
