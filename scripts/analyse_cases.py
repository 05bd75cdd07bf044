"""Take each reference case, or any config, through the steps of the tutorial.

    python scripts/analyse_cases.py                      # every case in ../shared/cases
    python scripts/analyse_cases.py mallard configs/nmixture/config.yaml --keep results

Each gets a line with the CPU seconds of every step, and its verdict. The exit status is 1 if a step failed.
"""

import argparse
import contextlib
import io
import sys
import tempfile
import time
import traceback
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import mcmc_engine
from mcmc_engine.analysis.prediction import covariates_needed, observed_values
from mcmc_engine.cli import execute
from mcmc_engine.models.loading import build_model, load_study
from mcmc_engine.parameters import Rate
from mcmc_engine.trace import posterior_of

CASES = Path(__file__).resolve().parents[2] / "shared" / "cases"


def second_model(config: Path, rates: dict[str, Rate]) -> str:
    """A setting that makes one rate constant, if the priors allow that; else another seed."""
    for name in reversed([name for name, rate in rates.items() if len(rate.design.names) > 1]):
        with contextlib.suppress(mcmc_engine.InputError):
            build_model(load_study(config, {f"formulas.{name}": "~ 1"}))
            return f"formulas.{name}=~ 1"
    return "sampling.seed=2"


def steps(config: Path, folder: Path, fitting: list[str]) -> Iterator[tuple[str, list[object]]]:
    """Each step's name and command. Later ones depend on what the first fit shows of the model."""
    first, second = folder / "first.h5", folder / "second.h5"
    yield "run", ["run", config, "-o", first, *fitting]
    trace = mcmc_engine.open_trace(first)
    model, rates = posterior_of(trace).model, posterior_of(trace).model.parameters.rates
    yield "gof", ["gof", first, "--residuals", folder / "residuals.csv"]
    if not isinstance(model.units(), str):
        yield "refit", ["run", config, "-o", second, "--set", second_model(config, rates), *fitting]
        yield "compare", ["compare", first, second]
    for name, rate in rates.items():
        columns = {
            column: observed_values(rate.design, column)[:3] for column in covariates_needed(rate.design)
        }
        pd.DataFrame(columns or {"row": [1]}).to_csv(folder / f"new-{name}.csv", index=False)
        yield "predict", ["predict", first, folder / f"new-{name}.csv", "--rate", name]
    for picture in model.pictures(trace)[:1]:
        if hasattr(picture, "variable"):
            yield "derive", ["derive", first, picture.variable, "--trend"]
    yield "export", ["export", first]
    yield "export", ["export", first, "-o", folder / "first.nc"]
    yield "simulate", ["simulate", first, "-o", folder / "simulated", "--seed", 1]
    yield "check", ["check", folder / "simulated" / "config.yaml"]
    yield "report", ["report", first]


def analyse(config: Path, folder: Path, fitting: list[str]) -> bool:
    folder.mkdir(parents=True)
    log, seconds, failures = io.StringIO(), dict[str, float](), []
    for name, words in steps(config, folder, fitting):
        began, start = time.process_time(), log.tell()
        with contextlib.redirect_stdout(log), contextlib.redirect_stderr(log):
            print("$ mcmc-engine", *words)
            try:
                status = execute([str(word) for word in words])
            except Exception:
                traceback.print_exc()
                status = 1
        seconds[name] = seconds.get(name, 0) + time.process_time() - began
        if status == 130:
            raise KeyboardInterrupt
        if status:
            failures.append(log.getvalue()[start:])
            if name == "run":
                break
    (folder / "log.txt").write_text(log.getvalue(), encoding="utf-8")
    times = ", ".join(f"{name} {spent:.1f}" for name, spent in seconds.items())
    print(f"{folder.name}: {'FAILED' if failures else 'ok'} ({times})", *failures, sep="\n")
    if len(seconds) > 1:
        print(mcmc_engine.open_trace(folder / "first.h5").verdict(), end="\n\n", flush=True)
    return not failures


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", help="names of cases, or paths of configs")
    parser.add_argument("--keep", type=Path, help="a new folder for the runs, reports and logs")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="as for `run`")
    parser.add_argument("--threads", help="as for `run`")
    arguments = parser.parse_args()
    names = arguments.cases or sorted(path.parent.name for path in CASES.glob("*/config.yaml"))
    if not names:
        parser.error(f"there are no cases in {CASES}. Name a config.")
    fitting = ["-q", *(f"--set={text}" for text in arguments.set)]
    if arguments.threads:
        fitting.append(f"--threads={arguments.threads}")
    with tempfile.TemporaryDirectory() as scratch:
        passed = []
        for name in names:
            config = Path(name).resolve() if name.endswith(".yaml") else CASES / name / "config.yaml"
            label = f"{config.parent.name}-{config.stem}".removesuffix("-config")
            passed.append(analyse(config, (arguments.keep or Path(scratch)) / label, fitting))
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
