"""Robust designs, simulated here and not by the model."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from verdict_studies import Scenario, Study


def robust(
    rng: np.random.Generator,
    fault: str | None = None,
    sizes: tuple[int, int] = (200, 400),
    detection: tuple[float, float] = (0.3, 0.5),
) -> Study:
    periods, occasions = 5, 4
    survival, away, chance = rng.uniform(0.7, 0.9), rng.uniform(0.15, 0.35), rng.uniform(*detection)
    start = rng.integers(*sizes)
    entered = np.repeat(np.arange(periods), [start, *rng.poisson(start * (1 - survival), periods - 1)])
    since = np.arange(periods) - entered[:, None]
    alive = (since >= 0) & (since < rng.geometric(1 - survival, entered.size)[:, None])
    onsite = alive & (rng.random(alive.shape) > away)
    logits = np.full(alive.shape, logit(chance))
    if fault == "animals differ":
        logits += rng.normal(-0.7, rng.uniform(1, 2), (entered.size, 1))
    seen = np.zeros((*alive.shape, occasions), bool)
    for occasion in range(occasions):
        response = 1.5 * seen.any(axis=2) - 1 if fault == "trap happiness" else 0
        seen[:, :, occasion] = onsite & (rng.random(alive.shape) < expit(logits + response))
    rows = seen.reshape(entered.size, -1)
    histories = ["".join(map(str, row.astype(int))) for row in rows[rows.any(axis=1)]]
    config = {
        "model": "robust_design",
        "data": {"histories": pd.DataFrame({"history": histories})},
        "options": {"occasions": [occasions] * periods, "movement": "random"},
    }
    rates = {"survival_coef": survival, "emigration_coef": away, "detection_coef": chance}
    truth = {name: logit(rate) for name, rate in rates.items()} | {"abundance": onsite.sum(axis=0)}
    return Study(config, truth, "abundance")


SCENARIOS = {
    "robust": Scenario("sound", 3, robust),
    "robust, sparse": Scenario("hard", 2, partial(robust, sizes=(40, 80), detection=(0.1, 0.25))),
    "robust, animals differ": Scenario("wrong", 2, partial(robust, fault="animals differ")),
    "robust, trap happiness": Scenario("wrong", 2, partial(robust, fault="trap happiness")),
}
