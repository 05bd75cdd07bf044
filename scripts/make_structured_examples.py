"""Simulate the tables of the examples `terms` and `community` in configs/nmixture."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

FOLDER = Path(__file__).resolve().parents[1] / "configs/nmixture"
SPECIES = ["Blackcap", "Chaffinch", "Dunnock", "Goldcrest", "Nuthatch", "Robin", "Treecreeper", "Wren"]


def plots(rng: np.random.Generator, count: int) -> pd.DataFrame:
    x, y = rng.uniform(0, 20, (2, count)).round(1)
    return pd.DataFrame(
        {"site": np.arange(1, count + 1), "x": x, "y": y, "cover": rng.random(count).round(2)}
    )


def write(name: str, **tables: pd.DataFrame) -> None:
    for title, table in tables.items():
        table.to_csv(FOLDER / name / f"{title}.csv", index=False, lineterminator="\n")


def terms(rng: np.random.Generator) -> None:
    sites, years = plots(rng, 50), np.arange(2015, 2023)
    places = sites[["x", "y"]].to_numpy()
    scaled = np.sqrt(12) / 8 * np.linalg.norm(places[:, None] - places, axis=2)
    field = 0.6 * np.linalg.cholesky((1 + scaled) * np.exp(-scaled)) @ rng.normal(size=len(sites))
    walk = np.cumsum(rng.normal(0, 0.2, years.size))
    hump = 0.7 * np.sin(np.pi * sites["cover"].to_numpy())
    animals = rng.poisson(np.exp(0.6 + (field + hump)[:, None] + walk - walk.mean()))
    site, year, visit = np.indices((*animals.shape, 2)).reshape(3, -1)
    counts = {"site": site + 1, "period": years[year], "visit": visit + 1}
    write(
        "terms", sites=sites, counts=pd.DataFrame(counts | {"count": rng.binomial(animals[site, year], 0.6)})
    )


def community(rng: np.random.Generator) -> None:
    sites, size = plots(rng, 60), len(SPECIES)
    cover = (sites["cover"] - sites["cover"].mean()).to_numpy() / sites["cover"].std()
    shared = rng.normal(size=(len(sites), 1)) * rng.normal(0, 0.5, size)
    animals = rng.poisson(
        np.exp(rng.normal(0.3, 0.8, size) + cover[:, None] * rng.normal(0.3, 0.4, size) + shared)
    )
    site, visit, species = np.indices((len(sites), 3, size)).reshape(3, -1)
    seen = rng.binomial(animals[site, species], expit(rng.normal(0, 0.5, size))[species])
    counts = pd.DataFrame(
        {"site": site + 1, "visit": visit + 1, "species": np.array(SPECIES)[species], "count": seen}
    )
    write(
        "community", sites=sites, visits=counts[["site", "visit"]].drop_duplicates(), counts=counts[seen > 0]
    )
    print(dict(zip(SPECIES, animals.sum(axis=0).tolist())))


if __name__ == "__main__":
    terms(np.random.default_rng(1))
    community(np.random.default_rng(1))
