"""Bayesian wildlife-population models: a short YAML file in, an exact posterior out."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# In a checkout, kernels/, samplers/ and configs/ stand beside this folder, not inside it.
if not os.path.isdir(os.path.join(__path__[0], "kernels")):
    __path__.append(os.path.dirname(__path__[0]))

if TYPE_CHECKING:
    from mcmc_engine.errors import InputError as InputError
    from mcmc_engine.running import resume as resume
    from mcmc_engine.running import run as run
    from mcmc_engine.trace import Trace as Trace
    from mcmc_engine.trace import open_trace as open_trace

# Each public name and its module, imported on first use so that the command line starts fast.
_PUBLIC = {
    "InputError": "errors",
    "Trace": "trace",
    "average_mle": "analysis.likelihood_fits",
    "compare": "across_runs",
    "fit_mle": "analysis.likelihood_fits",
    "open_trace": "trace",
    "register_model": "models.registry",
    "run_batch": "batch.running",
    "simulate": "across_runs",
    "resume": "running",
    "run": "running",
}
__all__ = sorted(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'mcmc_engine' has no attribute {name!r}")
    return getattr(import_module(f"mcmc_engine.{_PUBLIC[name]}"), name)


def __dir__() -> list[str]:
    return __all__
