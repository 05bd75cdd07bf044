"""Small studies that calibrate cjs, jolly_seber and closed_captures, and states in an integrated model.

The simulators keep what each likelihood conditions on: first captures for cjs, and for the others the
number caught. They add the animals missed, so abundance has a truth and is calibrated too.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

_PRIORS = {
    "survival": "normal(0.7, 0.6)",
    "recapture": "normal(0, 0.6)",
    "detection": "normal(-0.3, 0.5)",
    "transition": "normal(-0.8, 0.7)",
    "reporting": "normal(-0.5, 0.6)",
    "entry": "normal(-1, 0.6)",
}
_LIVE = ["110010", "010110", "001001", "100001", "000110"]
_IN_STATES = ["AB00A0", "0B0AA0", "00A00B", "B0000A", "000AB0"]
_LIVE_AND_DEAD = ["1010000000", "0010001100", "0000100001", "1100000000", "0000001010"]
_DEAD = ["1000010000", "0010000100", "0000100000", "1100000000", "0000001000"]


def study(model: str, texts: list[str], formulas: dict[str, str], **options: Any) -> dict[str, Any]:
    rng, size = np.random.default_rng(1), 16 * len(texts)
    histories = pd.DataFrame({"history": texts * 16, "weight": rng.normal(0, 0.5, size).round(2)})
    histories["age"] = rng.integers(2, size=size)
    if any("group" in formula for formula in formulas.values()):
        histories["group"] = ["a", "b"] * (size // 2)
    priors = {f"{rate}_coef": _PRIORS[rate] for rate in formulas}
    priors |= {f"{rate}_sd": "half_normal(0.7)" for rate, formula in formulas.items() if "|" in formula}
    if "mixture_classes" in options:
        priors |= {"class_gap": "half_normal(1.5)", "class_split": "beta(3, 3)"}
    data = {"histories": histories}
    return {"model": model, "data": data, "formulas": formulas, "options": options, "priors": priors}


def integrated_with_states() -> dict[str, Any]:
    """Non-breeders and breeders, of which the breeders are counted."""
    config = study(
        "integrated", _IN_STATES, {"survival": "~ 0 + state", "recapture": "~ 1", "transition": "~ 0 + move"}
    )
    config["data"]["counts"] = pd.DataFrame({"year": range(2001, 2007), "count": 30})
    moves = [
        {"from": here, "to": to, "chance": f"survival[{here}] * {share}"}
        for here, other in ("AB", "BA")
        for to, share in (
            (other, f"transition[{here}->{other}]"),
            (here, f"(1 - transition[{here}->{other}])"),
        )
    ]
    births = [{"from": "B", "to": "A", "mean": "productivity"}]
    cycle = {"stages": ["A", "B"], "moves": moves, "births": births, "counted": ["B"]}
    config["options"] = {"states": ["A", "B"], "first_history_year": 2001, "life_cycle": cycle}
    config["priors"] |= {"productivity_coef": "normal(-0.4, 0.2)", "initial_rate": "lognormal(3.4, 0.2)"}
    return config


cjs, jolly_seber, closed = (partial(study, name) for name in ("cjs", "jolly_seber", "closed_captures"))
_UNEVEN = [1, 0.5, 2, 1, 1]

CONFIGS: dict[str, Callable[[], dict[str, Any]]] = {
    "cjs by age, with a covariate and uneven intervals": partial(
        cjs, _LIVE, {"survival": "~ age_class + weight", "recapture": "~ group"}, intervals=_UNEVEN
    ),
    "cjs with random periods": partial(cjs, _LIVE, {"survival": "~ (1 | period)", "recapture": "~ 1"}),
    "multistate with an unobservable state": partial(
        cjs,
        _IN_STATES,
        {"survival": "~ 0 + state", "recapture": "~ 0 + state", "transition": "~ 0 + move"},
        states=["A", "B", "U"],
        unobservable=["U"],
        impossible_moves=["U->B"],
    ),
    "live and dead": partial(
        cjs, _LIVE_AND_DEAD, {"survival": "~ 1", "recapture": "~ 1", "reporting": "~ 1"}
    ),
    "recoveries alone": partial(cjs, _DEAD, {"survival": "~ age_class", "reporting": "~ 1"}),
    "jolly_seber with groups and uneven intervals": partial(
        jolly_seber,
        _LIVE,
        {"survival": "~ 0 + group", "detection": "~ 1", "entry": "~ 0 + period"},
        intervals=_UNEVEN,
    ),
    "jolly_seber with a covariate": partial(
        jolly_seber, _LIVE, {"survival": "~ 1", "detection": "~ weight", "entry": "~ 1"}
    ),
    "closed, with a covariate and a response to capture": partial(
        closed, _LIVE, {"detection": "~ group + weight + recaptured"}
    ),
    "closed, with a random effect": partial(closed, _LIVE, {"detection": "~ (1 | animal)"}),
    "closed, with a mixture": partial(closed, _LIVE, {"detection": "~ 0 + occasion"}, mixture_classes=2),
    "integrated, with states": integrated_with_states,
}
