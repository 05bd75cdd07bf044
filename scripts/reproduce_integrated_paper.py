"""Refit Tables 1 and 2 of Besbeas and Morgan (2019), and its comparison of normal and lognormal errors.

The owl and lapwing data are read from ../shared/cases.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mcmc_engine

CASES = Path(__file__).resolve().parents[2] / "shared" / "cases"

# Immigration's formula, with the paper's −log L and ΔAIC.
TABLE_1 = {
    "~ 1": (410.8, 0.0),
    "~ voles": (410.5, 1.4),
    "~ time": (410.6, 3.6),
    "~ time + I(time^2)": (410.0, 4.4),
    "~ 0 + C(year)": (405.8, 58.0),
}
# The paper's estimates and standard errors at bin width 10.
TABLE_2 = pd.DataFrame(
    {
        "paper": [0.523, -0.023, 1.520, -0.028, -4.563, -0.584, -1.182, -0.427, 156.179, 5.965, 7.014],
        "paper se": [0.067, 0.007, 0.069, 0.005, 0.035, 0.064, 0.091, 0.076, 21.412, 0.577, 0.145],
    },
    index=["α0", "α1", "β0", "β1", "γ0", "γ1", "δ0", "δ1", "σ", "log N1", "log Na"],
)


def fit_lapwing(**options: Any) -> Any:
    """With the covariates centred as in the paper."""
    settings = {
        "formulas.survival": "~ 0 + age + age:I(frost - 0.75)",
        "formulas.productivity": "~ I((year - 1981.5) / 16.5)",
        **{f"options.{name}": value for name, value in options.items()},
    }
    return mcmc_engine.fit_mle(CASES / "lapwing" / "config.yaml", settings=settings)


def as_in_table_2(fit: Any) -> pd.DataFrame:
    """The paper's δ0 is the intercept of log(r / 2)."""
    names = ["survival_coef", "reporting_coef", "productivity_coef", "observation_sd", "initial_rate"]
    rows = [row for name in names for row in fit.estimates.index if row.startswith(name)]
    ours = fit.estimates.loc[rows, ["estimate", "se"]].iloc[[0, 2, 1, *range(3, 11)]].set_axis(TABLE_2.index)
    ours.loc["δ0", "estimate"] -= math.log(2)
    sizes = ["log N1", "log Na"]
    ours.loc[sizes, "se"] /= ours.loc[sizes, "estimate"]
    ours.loc[sizes, "estimate"] = np.log(ours.loc[sizes, "estimate"])
    return ours


def table_1() -> pd.DataFrame:
    table = pd.DataFrame(TABLE_1, index=["paper −log L", "paper ΔAIC"]).T
    for formula in TABLE_1:
        fit = mcmc_engine.fit_mle(
            CASES / "little_owl" / "config.yaml", settings={"formulas.immigration": formula}
        )
        table.loc[formula, ["−log L", "parameters", "ΔAIC"]] = -fit.log_likelihood, fit.rank, fit.aic
    table["ΔAIC"] -= table["ΔAIC"].min()
    return table


def main() -> None:
    print("Table 1: little owl", table_1().round(2).to_string(), sep="\n")
    exact = fit_lapwing()
    table = TABLE_2.join(as_in_table_2(exact))
    table["gap in se"] = (table["estimate"] - table["paper"]) / table["paper se"]
    for name, options in {
        "bins of 10": {"bin_width": 10},
        "bins of 50": {"bin_width": 50},
        "Kalman": {"likelihood": "kalman"},
    }.items():
        table[name] = as_in_table_2(fit_lapwing(**options))["estimate"]
    print("\nTable 2: lapwing", table.round(3).to_string(), sep="\n")
    print(f"\nNormal errors: {exact.log_likelihood:.2f} (paper −7379.4)")
    print(f"Lognormal errors: {fit_lapwing(observation='lognormal').log_likelihood:.2f} (paper −7380.3)")


if __name__ == "__main__":
    main()
