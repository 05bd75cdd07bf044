"""Simulate the field records in configs/nmixture/point_counts, and print the truth behind them."""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).resolve().parents[1] / "configs" / "nmixture" / "point_counts"
YEARS, POINTS, VISITS = np.arange(2015, 2025), 48, 3
SPECIES = {
    "Wood Warbler": (3.0, -0.05),
    "Pied Flycatcher": (0.5, 0.02),
}  # birds a point in 2015; yearly slope
SITE_SD, DETECTION_IN_CALM, WIND_EFFECT = 0.5, 0.8, -0.35


def main() -> None:
    rng = np.random.default_rng(1)
    points = pd.DataFrame(
        {
            "Point": [f"P{number + 1}" for number in range(POINTS)],
            "Region": np.repeat(["Coast", "Upland", "Valley"], POINTS // 3),
            "Hectares": rng.choice([2.5, 3.1], POINTS),
        }
    )
    point, year, visit = np.indices((POINTS, YEARS.size, VISITS)).reshape(3, -1)
    # Some visits are missed, and the upland points were closed in 2020.
    made = (rng.random(point.size) > 0.08) & ~(
        (YEARS[year] == 2020) & (points["Region"] == "Upland").to_numpy()[point]
    )
    point, year, visit = point[made], year[made], visit[made]
    visits = pd.DataFrame(
        {"Year": YEARS[year], "Point": points["Point"].to_numpy()[point], "Round": visit + 1}
    )
    wind = rng.integers(0, 5, len(visits))
    detection = 1 / (1 + np.exp(-DETECTION_IN_CALM - WIND_EFFECT * wind))
    records = []
    for species, (first, slope) in SPECIES.items():
        rate = first * np.exp(rng.normal(0, SITE_SD, (POINTS, 1)) + slope * (YEARS - YEARS[0]))
        abundance = rng.poisson(rate)
        records.append(
            visits.loc[visits.index.repeat(rng.binomial(abundance[point, year], detection))].assign(
                Species=species
            )
        )
        trend = 100 * np.expm1(np.polyfit(YEARS, np.log(abundance.sum(axis=0)), 1)[0])
        print(f"{species}: totals {abundance.sum(axis=0)}, a trend of {trend:.1f}% a year")
    birds = pd.concat(records).sample(frac=1, random_state=rng).sort_values(["Year", "Round"], kind="stable")
    visits = visits.assign(Wind=wind).sort_values(["Year", "Round"], kind="stable")
    for name, table in {"points": points, "visits": visits, "birds": birds}.items():
        table.to_csv(FOLDER / f"{name}.csv", index=False)


if __name__ == "__main__":
    main()
