"""ĉ by the parametric bootstrap."""

import numpy as np

from mcmc_engine.errors import InputError
from mcmc_engine.inference.calibration import with_tables
from mcmc_engine.inference.mle.surface import Surface, likelihood_model
from mcmc_engine.kernels.compiler.jit import Generator
from mcmc_engine.models.loading import build_model
from mcmc_engine.parts.results import chi_square, variance_of
from mcmc_engine.progress import counted


def _pearson(surface: Surface, rng: Generator) -> float:
    """The χ² of the model's first predictive check, at the maximum."""
    model, values = surface.target.model, surface.fitted_values()
    draw = {
        name: parameter.of(values).reshape(parameter.variable.shape)
        for name, parameter in model.parameters.all.items()
    }
    checks = model.replicate(values, draw | surface.target.draw_states(rng), rng)
    if not checks:
        raise model.study.error(
            "model", f"{model.name} has no measure of fit to estimate ĉ from. Give a value."
        )
    return float(chi_square(checks[0].observed, checks[0].expected, variance_of(checks[0])))


def estimate_c_hat(surface: Surface, replicates: int, rng: Generator) -> float:
    if surface.laplace:
        message = "ĉ cannot be estimated beside random effects, which take up extra variation. Give a value."
        raise surface.target.model.study.error("formulas", message)
    model, observed, simulated = surface.target.model, _pearson(surface, rng), []
    for _ in counted("Estimating c-hat", range(replicates)):
        tables = model.simulate(surface.fitted_values(), rng).tables
        try:
            simulated.append(
                _pearson(Surface(likelihood_model(build_model(with_tables(model.study, tables)))), rng)
            )
        except InputError:
            continue  # such as a study in which no animal was seen
    if len(simulated) <= replicates / 2:
        raise model.study.error(
            "model", "most studies simulated from this fit cannot be fitted. Give ĉ a value."
        )
    return observed / float(np.mean(simulated))
