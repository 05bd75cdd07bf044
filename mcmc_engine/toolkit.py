"""All that the author of a model needs, and all that is promised of the engine's internals.

docs/own-model.md describes each name. The imports are plain so that the compile cache can follow them.
"""

from mcmc_engine.cli import main as command_line
from mcmc_engine.errors import InputError
from mcmc_engine.inference.calibration import calibration_ranks, gradient_error, uniformity
from mcmc_engine.inference.geweke import geweke_p_values, geweke_test
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.schema import Section
from mcmc_engine.inputs.table import TableSpec
from mcmc_engine.kernels.compiler.handles import Density, Recorder, Transform, Update
from mcmc_engine.kernels.compiler.jit import kernel
from mcmc_engine.kernels.hmm.finite import (
    differentiate_chain,
    draw_chain_path,
    filter_chain,
    new_hidden_chain,
)
from mcmc_engine.kernels.numerics.conjugate import draw_normal, draw_poisson_rate, draw_precision
from mcmc_engine.kernels.numerics.elementary import expit, softplus
from mcmc_engine.kernels.numerics.kriging import condition_by_kriging
from mcmc_engine.kernels.numerics.smoother import draw_states as draw_smoothed_states
from mcmc_engine.kernels.numerics.smoother import log_likelihood as kalman_log_likelihood
from mcmc_engine.kernels.numerics.smoother import state_space
from mcmc_engine.models.base import Kernels, Model
from mcmc_engine.models.density import DensityModel
from mcmc_engine.models.gibbs import SamplerStep, conjugate_prior
from mcmc_engine.models.own_protocol import Detail, with_protocol
from mcmc_engine.models.registry import register_model
from mcmc_engine.parts.protocols.stage import Stage
from mcmc_engine.parts.results import Replicate, Series, Simulation, Units
from mcmc_engine.samplers.sweep import Step
from mcmc_engine.surveys.counts import COVARIATE_TABLES, Surveys
from mcmc_engine.variables import Observed, Variable

__all__ = [
    "COVARIATE_TABLES",
    "Density",
    "DensityModel",
    "Detail",
    "Frame",
    "InputError",
    "Kernels",
    "Model",
    "Observed",
    "Recorder",
    "Replicate",
    "SamplerStep",
    "Section",
    "Series",
    "Simulation",
    "Stage",
    "Step",
    "Surveys",
    "TableSpec",
    "Transform",
    "Units",
    "Update",
    "Variable",
    "calibration_ranks",
    "command_line",
    "condition_by_kriging",
    "conjugate_prior",
    "differentiate_chain",
    "draw_chain_path",
    "draw_normal",
    "draw_poisson_rate",
    "draw_precision",
    "draw_smoothed_states",
    "expit",
    "filter_chain",
    "geweke_p_values",
    "geweke_test",
    "gradient_error",
    "kalman_log_likelihood",
    "kernel",
    "new_hidden_chain",
    "register_model",
    "softplus",
    "state_space",
    "uniformity",
    "with_protocol",
]
