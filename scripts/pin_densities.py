"""Pin the log density and gradient of each shipped example, at seeded points.

An example that is pinned is never pinned again: the same point must give the same numbers in every release.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from mcmc_engine.inference.target import Target
from mcmc_engine.kernels.compiler.handles import Density
from mcmc_engine.kernels.compiler.jit import Vector
from mcmc_engine.models.loading import build_model, load_study

ROOT = Path(__file__).resolve().parents[1]
PINNED = ROOT / "tests/fixtures/densities.json"
_PINNED_WITH_DEFAULT_PRIORS = {"spatiotemporal/resource_selection.yaml"}  # which it has since replaced
_POINTS = 2
_SPREAD = 0.1
_MOST_ENTRIES = 200  # of a gradient; a longer one is pinned at even steps


def examples() -> list[str]:
    return sorted(path.relative_to(ROOT / "configs").as_posix() for path in ROOT.glob("configs/*/**/*.yaml"))


def _density_and_centre(example: str) -> tuple[Any, Density, Vector]:
    """The first of the three keeps the density's arrays alive."""
    study = load_study(ROOT / "configs" / example)
    if example in _PINNED_WITH_DEFAULT_PRIORS:
        study.config.priors.clear()
    target = Target(build_model(study))
    if target.position.size:
        return target, target.density, target.position
    step: Any = target.kernels.steps[0]
    if hasattr(step, "likelihood"):
        return target, step.likelihood, np.zeros(step.point.size)
    return target, step.excess, np.zeros(step.x.size)


def evaluate(example: str) -> list[dict[str, Any]]:
    _owner, density, centre = _density_and_centre(example)
    rng, points = np.random.default_rng(1), []
    for _ in range(_POINTS):
        gradient = np.zeros(centre.size)
        value = density(centre + _SPREAD * rng.standard_normal(centre.size), gradient)
        kept = gradient[:: -(-gradient.size // _MOST_ENTRIES)]
        points.append({"log_density": value, "gradient": [float(f"{entry:.12g}") for entry in kept]})
    return points


if __name__ == "__main__":
    pinned = json.loads(PINNED.read_text()) if PINNED.exists() else {}
    pinned |= {example: evaluate(example) for example in examples() if example not in pinned}
    lines = [f"{json.dumps(example)}: {json.dumps(points)}" for example, points in sorted(pinned.items())]
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
