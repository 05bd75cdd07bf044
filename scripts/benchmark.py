"""Run reference cases here and in JAGS, and print the ratio of least bulk ESS per CPU second.

It installs nothing. JAGS needs: apt install jags r-cran-rjags r-cran-yaml
"""

import argparse
import statistics

from benchmarks.measure import SHARED, measure_engine, measure_jags


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", help="names of folders in ../shared/cases")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jags-seconds", type=float, default=20, help="0 leaves JAGS out")
    arguments = parser.parse_args()
    for name in arguments.cases:
        case = SHARED / "cases" / name
        measure_engine(case, 1, {"sampling.draws": 10, "sampling.chains": 1})
        ours = [measure_engine(case, seed) for seed in range(1, arguments.seeds + 1)]
        for run in ours:
            print(f"{name}: {run.rate:,.0f} ESS/s  {run}")
        if arguments.jags_seconds:
            jags = measure_jags(case, arguments.jags_seconds, 1)
            print(
                f"{name}: JAGS {jags.rate:.3g} ESS/s, ratio {statistics.median(r.rate for r in ours) / jags.rate:,.0f}"
            )


if __name__ == "__main__":
    main()
