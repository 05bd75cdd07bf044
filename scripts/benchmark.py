"""Run the reference cases here and in the peers, and print the ratios. See docs/benchmarks.md.

It installs nothing. JAGS needs: apt install jags r-cran-rjags r-cran-yaml
The other peers run if NUMPYRO_PYTHON, NIMBLE_RSCRIPT or UNMARKED_RSCRIPT names their interpreter.
"""

import argparse
import sys
from pathlib import Path

import kept
from benchmarks.cases import PeerBudget, benchmark_cases
from benchmarks.likelihood import benchmark_likelihood
from benchmarks.measure import SHARED, all_studies
from benchmarks.scale import benchmark_scale
from benchmarks.startup import benchmark_startup

PARTS = ("cases", "likelihood", "startup", "scale")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", help="as the manual names them; with none, everything is run")
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jags-seconds", type=float, default=20, help="CPU for each case; 0 leaves JAGS out")
    parser.add_argument("--rival-draws", type=int, default=4000, help="for NumPyro and NIMBLE; 0 for none")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help=kept.HELP)
    parser.add_argument("--write", action="store_true", help="put the tables and the plot in the manual")
    arguments = parser.parse_args()
    parts = [arguments.only] if arguments.only else ["cases"] if arguments.cases else PARTS
    if parts != ["scale"] and not SHARED.is_dir():
        sys.exit(f"The reference cases must stand in {SHARED}.")
    for name in arguments.cases:
        if name not in all_studies():
            sys.exit(f"There is no case {name}. Name one of: {', '.join(all_studies())}.")
        if parts == ["likelihood"] and not (SHARED / "cases" / name / "mle.json").exists():
            sys.exit(f"The case {name} has no mle.json. Name another case.")
    if "cases" in parts:
        peers = PeerBudget(arguments.jags_seconds, arguments.rival_draws)
        benchmark_cases(arguments.cases, arguments.seeds, peers, arguments.keep, arguments.write)
    if "likelihood" in parts:
        benchmark_likelihood(arguments.cases)
    if "startup" in parts:
        benchmark_startup(arguments.write)
    if "scale" in parts:
        benchmark_scale(arguments.write)


if __name__ == "__main__":
    main()
