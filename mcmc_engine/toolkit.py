"""All that the author of a model needs, and all that is promised of the engine's internals.

docs/own-model.md describes each name. The imports are plain so that the compile cache can follow them.
"""

from mcmc_engine.calibration import calibration_ranks, gradient_error, uniformity
from mcmc_engine.cli import main as command_line
from mcmc_engine.errors import InputError
from mcmc_engine.geweke import geweke_p_values, geweke_test
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.schema import Section
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import TableSpec
from mcmc_engine.kernels.conjugate import draw_normal, draw_poisson_rate, draw_precision
from mcmc_engine.kernels.elementary import expit, softplus
from mcmc_engine.kernels.finite_hmm import (
    differentiate_chain,
    draw_chain_path,
    filter_chain,
    new_hidden_chain,
)
from mcmc_engine.kernels.handles import Density, Recorder, Update
from mcmc_engine.kernels.jit import Generator, Vector, kernel
from mcmc_engine.models import register_model
from mcmc_engine.models.base import Kernels, Model, Replicate, Series, Simulation, Units
from mcmc_engine.models.density import DensityModel
from mcmc_engine.models.surveys import COVARIATE_TABLES, Surveys
from mcmc_engine.samplers.adaptive import AdaptiveStep
from mcmc_engine.samplers.sweep import Step
from mcmc_engine.variables import Observed, Variable

__all__ = [
    "COVARIATE_TABLES",
    "AdaptiveStep",
    "Density",
    "DensityModel",
    "Frame",
    "Generator",
    "InputError",
    "Kernels",
    "Model",
    "Observed",
    "Recorder",
    "Replicate",
    "Section",
    "Series",
    "Simulation",
    "Step",
    "Study",
    "Surveys",
    "TableSpec",
    "Units",
    "Update",
    "Variable",
    "Vector",
    "calibration_ranks",
    "command_line",
    "differentiate_chain",
    "draw_chain_path",
    "draw_normal",
    "draw_poisson_rate",
    "draw_precision",
    "expit",
    "filter_chain",
    "geweke_p_values",
    "geweke_test",
    "gradient_error",
    "kernel",
    "new_hidden_chain",
    "register_model",
    "softplus",
    "uniformity",
]
