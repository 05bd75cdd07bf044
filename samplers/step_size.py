"""Tuning a step size by dual averaging (Hoffman and Gelman 2014, section 3.2), for every move that has one.

The log step is pushed from an anchor by the mean shortfall of acceptance below its target. Those steps
are noisy, so a window of warm-up ends by adopting their weighted average.
"""

import math

from mcmc_engine.kernels.compiler.jit import Record, inner_kernel
from mcmc_engine.samplers.records import new_record

_EARLY_DAMPING = 10.0  # t₀
_SHRINKAGE = 0.1  # γ; twice the paper's, as each window starts from a step that is about right
_FORGETTING = 0.75  # κ
_LARGEST_LOG_STEP = 5.0
_USUAL_STEP = 1.2  # times the average: a divergence from a bolder trial says nothing about the posterior


def new_tuning() -> Record:
    return new_record(
        "step_size",
        "target_acceptance",
        "warmup_divergences",
        "updates",
        "mean_shortfall",
        "anchor",
        "shortest",
        "mean_log_step",
    )


@inner_kernel
def acceptance_probability(log_ratio: float) -> float:
    """min(1, ratio), and 0 for NaN."""
    if log_ratio >= 0.0:
        return 1.0
    return math.exp(log_ratio) if log_ratio < 0.0 else 0.0


@inner_kernel
def tune_step_size(tuning: Record, acceptance: float, diverged: bool) -> None:
    """One round of dual averaging, after one move."""
    if diverged and tuning["step_size"] < _USUAL_STEP * math.exp(tuning["mean_log_step"]):
        tuning["warmup_divergences"] += 1.0
    tuning["updates"] += 1.0
    count, shortfall = tuning["updates"], tuning["target_acceptance"] - acceptance
    tuning["mean_shortfall"] += (shortfall - tuning["mean_shortfall"]) / (count + _EARLY_DAMPING)
    log_step = tuning["anchor"] - math.sqrt(count) / _SHRINKAGE * tuning["mean_shortfall"]
    log_step = min(log_step, _LARGEST_LOG_STEP)
    if tuning["shortest"]:
        log_step = max(log_step, math.log(tuning["shortest"]))
    tuning["mean_log_step"] += (log_step - tuning["mean_log_step"]) * count**-_FORGETTING
    tuning["step_size"] = math.exp(log_step)


def settle_step_size(tuning: Record, longest: float = math.inf) -> None:
    """Adopt the averaged step size, and let any further tuning start from it."""
    if tuning["updates"]:
        tuning["step_size"] = math.exp(tuning["mean_log_step"])
    set_step_size(tuning, min(tuning["step_size"], longest))


def set_step_size(tuning: Record, step_size: float) -> None:
    tuning["step_size"] = step_size
    tuning["updates"] = tuning["mean_shortfall"] = 0
    tuning["anchor"] = tuning["mean_log_step"] = math.log(step_size)
