"""Simulate the tables of the examples distance, removal and double_observer, and print the truth."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

CONFIGS = Path(__file__).resolve().parents[1] / "configs"


def save(table: pd.DataFrame, path: str) -> None:
    (CONFIGS / path).parent.mkdir(exist_ok=True)
    table.to_csv(CONFIGS / path, index=False, float_format="%g", lineterminator="\n")


def point_counts(rng: np.random.Generator) -> None:
    points = pd.DataFrame({"site": [f"P{i + 1}" for i in range(90)], "shrubs": rng.random(90).round(2)})
    points["wind"] = rng.integers(0, 4, 90)
    animals = rng.poisson(np.exp(1.0 + 1.2 * points["shrubs"]))
    birds = points.loc[points.index.repeat(animals)]
    distance = 100 * np.sqrt(rng.random(len(birds)))
    is_seen = rng.random(len(birds)) < np.exp(-((distance / np.exp(4.1 - 0.12 * birds["wind"])) ** 2) / 2)
    save(birds.assign(distance=np.ceil(distance))[is_seen][["site", "distance"]], "distance/birds.csv")
    save(points, "distance/points.csv")
    print(f"distance: {animals.sum()} birds, {animals.sum() / (90 * np.pi):.2f} a hectare")


def flat_file(rng: np.random.Generator) -> None:
    rows, individuals, covered = [], 0, 0.0
    for region, area, density, lines in (("Plain", 900, 2.0, 14), ("Hills", 400, 0.6, 10)):
        for line in range(lines):
            length = round(rng.uniform(4, 12), 1)
            sizes = 1 + rng.negative_binomial(1.5, 1.5 / (1.5 + 4), rng.poisson(density * length * 0.8))
            distances = rng.uniform(0, 400, sizes.size)
            is_seen = rng.random(sizes.size) < -np.expm1(-((distances / (110 * sizes**0.3)) ** -3.0))
            seen = list(zip(distances[is_seen].round(), sizes[is_seen])) or [(np.nan, np.nan)]
            rows += [(region, area, f"{region[0]}{line + 1}", length, *group) for group in seen]
            individuals, covered = individuals + sizes.sum(), covered + length * 0.8
    columns = ["Region.Label", "Area", "Sample.Label", "Effort", "distance", "size"]
    save(pd.DataFrame(rows, columns=columns), "distance/antelope.csv")
    print(f"flat file: {individuals} antelope, {individuals / covered:.2f} a km2")


def electrofishing(rng: np.random.Generator) -> None:
    reaches = pd.DataFrame({"site": [f"R{i + 1}" for i in range(30)], "area": rng.integers(15, 50, 30) * 10})
    reaches["depth"] = rng.uniform(0.2, 0.8, 30).round(2)
    animals = rng.poisson(reaches["area"] * np.exp(-3 + 0.8 * reaches["depth"]))
    left, passes = animals, []
    for number in (1, 2, 3):
        caught = rng.binomial(left, expit(1.2 - 2 * reaches["depth"]))
        passes.append(pd.DataFrame({"site": reaches["site"], "pass": number, "count": caught}))
        left = left - caught
    save(pd.concat(passes).sort_index(kind="stable"), "removal/catches.csv")
    save(reaches, "removal/reaches.csv")
    print(f"removal: {animals.sum()} trout")


def timed_counts(rng: np.random.Generator) -> None:
    rows, animals, totals = [], rng.poisson(5, 40), []
    for year in range(2021, 2025):
        totals.append(int(animals.sum()))
        for site, count in enumerate(animals, 1):
            distance, first_song = 100 * np.sqrt(rng.random(count)), rng.exponential(-1 / np.log(0.75), count)
            is_heard = (first_song < 10) & (rng.random(count) < np.exp(-((distance / 60) ** 2) / 2))
            bands = np.array(["0-25", "25-50", "50-100"])[np.searchsorted([25, 50], distance[is_heard])]
            heard = list(zip(bands, np.searchsorted([3, 5], first_song[is_heard]) + 1)) or [("", "")]
            rows += [(site, year, *bird) for bird in heard]
        animals = rng.binomial(animals, 0.6) + rng.poisson(1.4, 40)
    save(pd.DataFrame(rows, columns=["site", "period", "band", "pass"]), "removal/songs.csv")
    print(f"timed counts: {totals} birds")


def two_observers(rng: np.random.Generator) -> None:
    ponds = pd.DataFrame({"site": range(1, 61), "reeds": rng.random(60).round(2)})
    animals = rng.poisson(np.exp(1.3 + 0.9 * ponds["reeds"]))
    p1, p2 = expit(1.3 - 1.5 * ponds["reeds"]), expit(0.6 - 1.5 * ponds["reeds"])
    chances = np.column_stack([p1 * (1 - p2), p2 * (1 - p1), p1 * p2, (1 - p1) * (1 - p2)])
    counts = ponds.loc[ponds.index.repeat(3)].assign(seen_by=["1", "2", "both"] * 60)
    save(counts.assign(count=rng.multinomial(animals, chances)[:, :3].ravel()), "double_observer/counts.csv")
    print(f"double observer: {animals.sum()} ducks")


if __name__ == "__main__":
    for simulate in (point_counts, flat_file, electrofishing, timed_counts, two_observers):
        simulate(np.random.default_rng(1))
