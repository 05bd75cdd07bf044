"""Simulation-based calibration of landscape totals.

Each replicate draws parameters from the priors and animals for every cell of a landscape, in plain NumPy.
Some cells are surveyed and fitted, and the true total of the others is ranked among the predicted draws.
"""

import argparse
import tempfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from manual import markdown_table, publish

import mcmc_engine
from mcmc_engine.inference.calibration import uniformity

_SIDE, _SITES, _VISITS, _PERIODS = 20, 60, 3, 3
_LEVEL = 0.9
KINDS = {
    "zero_inflated": "",
    "negative_binomial": "",
    "site_effects": " + (1 | site)",
    "field": " + gp(x, y)",
    "open": "",
}


def landscape(kind: str, rng: np.random.Generator) -> tuple[dict[str, Any], pd.DataFrame, np.ndarray]:
    """A config, the cells that it does not survey, and their animals in the last period."""
    x, y = np.indices((_SIDE, _SIDE)).reshape(2, -1)
    forest, area = rng.normal(size=x.size).round(2), rng.uniform(0.5, 1.5, x.size).round(2)
    cells = pd.DataFrame({"x": x, "y": y, "forest": forest, "area": area, "corner": (x < 4) & (y < 4)})
    priors = {"abundance_coef": "normal(0.6, 0.3)", "detection_coef": "normal(0.3, 0.3)"}
    options, rate = {}, area * np.exp(rng.normal(0.6, 0.3) + rng.normal(0.6, 0.3) * forest)
    if kind == "zero_inflated":
        options["mixture"], priors["zero_inflation"] = "ZIP", "beta(3, 7)"
        rate *= rng.random(x.size) > rng.beta(3, 7)
    if kind == "negative_binomial":
        options["mixture"], priors["dispersion"] = "NB", "lognormal(0.7, 0.4)"
        dispersion = rng.lognormal(0.7, 0.4)
        rate *= rng.gamma(dispersion, 1 / dispersion, x.size)
    if kind in ("site_effects", "field"):
        priors["abundance_sd"], effects = "lognormal(-0.7, 0.3)", rng.normal(size=x.size)
        if kind == "field":
            priors["abundance_range"] = "lognormal(2, 0.3)"
            apart = np.sqrt(12) / rng.lognormal(2, 0.3) * np.hypot(x[:, None] - x, y[:, None] - y)
            effects = np.linalg.cholesky((1 + apart) * np.exp(-apart) + 1e-9 * np.eye(x.size)) @ effects
        rate *= np.exp(rng.lognormal(-0.7, 0.3) * effects)
    animals = [rng.poisson(rate)]
    if kind == "open":
        priors |= {"survival_coef": "normal(0.5, 0.4)", "recruitment_coef": "normal(0, 0.4)"}
        survival, recruitment = 1 / (1 + np.exp(-rng.normal(0.5, 0.4))), rng.lognormal(0, 0.4)
        for _ in range(_PERIODS - 1):
            animals.append(rng.binomial(animals[-1], survival) + rng.poisson(recruitment, x.size))
    surveyed = rng.choice(np.flatnonzero(~cells["corner"]), _SITES, replace=False)
    site, period, visit = np.indices((_SITES, len(animals), _VISITS)).reshape(3, -1)
    seen = rng.binomial(np.array(animals)[period, surveyed[site]], 1 / (1 + np.exp(-rng.normal(0.3, 0.3))))
    counts = pd.DataFrame({"site": site, "period": period + 1, "visit": visit, "count": seen})
    config = {
        "model": "open_nmixture" if kind == "open" else "nmixture",
        "data": {"counts": counts, "sites": cells.loc[surveyed].assign(site=range(_SITES))},
        "formulas": {"abundance": f"~ forest + offset(log(area)){KINDS[kind]}"},
        "options": options,
        "priors": priors,
        "sampling": {"chains": 1, "warmup": 250, "draws": 300, "seed": int(rng.integers(2**31))},
    }
    return config, cells.drop(index=surveyed), np.delete(animals[-1], surveyed)


def ranks_of(kind: str, replicates: int) -> pd.DataFrame:
    """Of the whole, where the parameters' uncertainty rules, and of a corner, where chance does."""
    rng, rows = np.random.default_rng(zlib.crc32(kind.encode())), []
    with tempfile.TemporaryDirectory() as folder:
        for number in range(replicates):
            config, cells, animals = landscape(kind, rng)
            trace = mcmc_engine.run(config, Path(folder, f"{number}.h5"), threads=1, quiet=True)
            totals = trace.total(cells, by="corner", realised=True, draws=True)["realised_total"].values
            rest, corner = totals.reshape(totals.shape[1], 2, -1)[:, :, -1].T
            pairs = {"whole": (rest + corner, animals), "corner": (corner, animals[cells["corner"]])}
            rows.append(
                {
                    name: ((draws < true.sum()).sum() + rng.random() * ((draws == true.sum()).sum() + 1))
                    / (draws.size + 1)
                    for name, (draws, true) in pairs.items()
                }
            )
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS), help=", ".join(KINDS))
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--write", action="store_true", help="put the table into docs/totals.md")
    given, rows, least = parser.parse_args(), [], 1.0
    for kind in given.kinds:
        ranks = ranks_of(kind, given.replicates)
        covered, p_value = ((ranks - 0.5).abs() < _LEVEL / 2).mean(), uniformity(ranks).min()
        rows.append(
            [kind.replace("_", " "), given.replicates, *(f"{x:.0%}" for x in covered), f"{p_value:.2g}"]
        )
        least = min(least, p_value)
    header = [
        "Landscape",
        "Replicates",
        "90% interval holds the whole",
        "A corner of 16 cells",
        "p of even ranks",
    ]
    publish("totals.md", "calibration of totals", markdown_table(header, rows), given.write)
    if least < 0.01 / len(rows):
        raise SystemExit("The ranks are not even.")


if __name__ == "__main__":
    main()
