"""Small studies that calibrate the robust design.

Under first capture the likelihood is exact given each animal's first period, which the simulation
keeps, so the coefficients are calibrated there. Abundance has no prior under it, and no truth.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

HISTORIES = ["110010000000", "000101100000", "000000011010", "100000000101", "000011000000"]


def study(detection: str = "~ 1", groups: bool = False, **options: Any) -> dict[str, Any]:
    rng, full = np.random.default_rng(1), "conditioning" not in options
    histories = pd.DataFrame({"history": HISTORIES * 12, "weight": rng.normal(size=60).round(2)})
    formulas = {"detection": detection}
    priors: dict[str, Any] = {"survival_coef": "normal(1.5, 0.6)", "detection_coef": "normal(-0.2, 0.5)"}
    # Animals that mostly stay where they are make the recruitment rules differ.
    moving = {"emigration_coef": "normal(-1.2, 0.6)", "staying_away_coef": "normal(1, 0.6)"}
    priors |= dict(list(moving.items())[: {"none": 0, "random": 1}.get(options.get("movement", ""), 2)])
    if groups:
        histories["group"], formulas["survival"] = ["a", "b"] * 30, "~ 0 + group"
    if full:
        options["augmented_size"], priors["entry_coef"] = 100, "normal(-1.2, 0.5)"
    if "animal" in detection:
        priors["detection_sd"] = "half_normal(0.8)"
    if "mixture_classes" in options:
        priors |= {"class_gap": "half_normal(1.5)", "class_split": "beta(3, 3)"}
    if "survey" in detection:
        priors["detection_coef"] = "logit_beta(detection_a, detection_b)"
        priors |= {"detection_a": "gamma(8, 2)", "detection_b": "gamma(8, 2)"}
    return {
        "model": "robust_design",
        "data": {"histories": histories},
        "formulas": formulas,
        "options": {"intervals": [0, 0, 1, 0, 0, 2, 0, 0, 0.5, 0, 0], **options},
        "priors": priors,
    }


def with_beta_entry(**options: Any) -> dict[str, Any]:
    """Such priors put the chains in the coordinates of the ridge."""
    config = study(**options)
    config["priors"] |= {"entry_coef": "logit_beta(1, 1)", "staying_away_coef": "normal(1, 1)"}
    return config


CONFIGS: dict[str, Callable[[], dict[str, Any]]] = {
    "eigenvector": study,
    "random recruitment": partial(study, recruitment="random"),
    "one_step_back": partial(study, recruitment="one_step_back"),
    "uniform entry": with_beta_entry,
    "uniform entry and one_step_back": partial(with_beta_entry, recruitment="one_step_back"),
    "groups and a behavioural response": partial(study, "~ recaptured", groups=True, movement="random"),
    "mixture": partial(study, mixture_classes=2, movement="none"),
    "random effect": partial(study, "~ (1 | animal)"),
    "beta prior on detection": partial(study, "~ 0 + survey"),
    "first capture with a covariate": partial(study, "~ weight", conditioning="first_capture"),
    "first capture with a random effect": partial(study, "~ (1 | animal)", conditioning="first_capture"),
}
