"""Show how the time to fit a life cycle grows with its years and its stages."""

import time
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.measure import Speed, speed_of
from calibrations.integrated import m_array
from calibrations.life_cycle import flows
from manual import markdown_table, rounded

from mcmc_engine.inference.calibration import sample_in_memory
from mcmc_engine.models.loading import build_model, load_study

SIZES = [(20, 3), (40, 3), (80, 3), (160, 3), (20, 6), (20, 12), (20, 24)]  # years, stages
_MARKED_YEARS = 20


def measure(config: Any, settings: dict[str, Any]) -> Speed:
    """From the search for a start to the last draw, once the kernels are compiled."""
    sample_in_memory(
        build_model(load_study(config, {"sampling.chains": 1, "sampling.warmup": 100, "sampling.draws": 2}))
    )
    model, began = build_model(load_study(config, settings)), time.process_time()
    draws = sample_in_memory(model)
    seconds = time.process_time() - began
    names = [name for name, each in model.parameters.all.items() if each.variable.headline]
    return speed_of({name: draws[name] for name in (*names, "abundance")}, seconds)


def aged_population(years: int, stages: int) -> dict[str, Any]:
    """About 300 animals in classes of age, which all breed, with year effects on productivity."""
    names = [f"age {age}" for age in range(1, stages + 1)]
    cycle = {
        "stages": names,
        "moves": flows(
            "chance", *((one, other, "survival[1]") for one, other in zip(names, [*names[1:], names[-1]]))
        ),
        "births": flows("mean", *((name, names[0], "productivity / 2 * survival[0]") for name in names)),
        "counted": names,
    }
    shares = 0.75 ** np.arange(stages) * np.append(np.full(stages - 1, 0.25), 1)
    data = {
        "counts": pd.DataFrame({"year": range(years), "count": 300}),
        "recaptures": m_array(range(_MARKED_YEARS), 40),
        "productivity": pd.DataFrame({"year": range(years), "broods": 20, "young": 25}),
    }
    config = {
        "model": "integrated",
        "data": data,
        "formulas": {"survival": "~ 0 + age", "productivity": "~ (1 | year)"},
        "options": {"life_cycle": cycle},
        "priors": {"initial_rate": [f"lognormal({np.log(300 * share):.2f}, 0.3)" for share in shares]},
    }
    truth = {
        "survival_coef": [-0.405, 1.1],
        "recapture_coef": 0,
        "productivity_coef": 0.21,
        "productivity_sd": 0.15,
    }
    model, rng = build_model(load_study(config)), np.random.default_rng(1)
    values = model.parameters.values_from(model.draw_prior(rng, truth))
    return config | {"data": model.simulate(values, rng).tables}


def main() -> None:
    rows = []
    for years, stages in SIZES:
        speed = measure(aged_population(years, stages), {"sampling.chains": 1, "sampling.seed": 1})
        rows.append(
            [str(years), str(stages), rounded(speed.least_ess / speed.rate), rounded(speed.least_ess)]
        )
    print(markdown_table(["Years", "Stages", "CPU seconds for 1,000 + 1,000 draws", "Least ESS"], rows))


if __name__ == "__main__":
    main()
