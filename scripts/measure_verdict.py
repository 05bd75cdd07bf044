#!/usr/bin/env python
"""Measure the verdict itself, on simulated studies with a known truth. docs/verdict.md has the figures.

Each study's result is added to a file as one line, and those already there are skipped. So a stopped
measurement goes on, and several processes can share one with --part.
"""

import argparse
import json
import math
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from verdict_studies import captures, counts, examples, populations, protocols, terms

import mcmc_engine
from mcmc_engine.analysis.draws import JointDraws
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.inference.target import Target
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.samplers.modes import NoStartError, find_mode
from mcmc_engine.samplers.search import log_mass
from mcmc_engine.trace import Trace, posterior_of

SCENARIOS = counts.SCENARIOS | captures.SCENARIOS | examples.SCENARIOS
SCENARIOS |= protocols.SCENARIOS | terms.SCENARIOS | populations.SCENARIOS
ROUND = [name for name, scenario in SCENARIOS.items() for _ in range(scenario.weight)]
SAMPLING = {"chains": 2, "warmup": 500, "draws": 1000, "target_ess": 400, "max_draws": 4000}
NEGLIGIBLE = math.log(100)  # another mode has this much more mass
BIASED = 1 / 3


def missed_mass(posterior: Posterior, truth: dict[str, Any], rng: Generator) -> float:
    """By how much, in logs, the mode nearest the truth outweighs every mode that the draws lie in.

    This uses neither the search nor its record. It is NaN where the model has Gibbs steps, or no true values.
    """
    target, parameters = Target(posterior.model), posterior.model.parameters
    if target.kernels.steps:
        return math.nan
    target.find_mode(rng)
    draws = [(values, draw) for values, draw in JointDraws(posterior, 6)]
    true_draw = {name: truth.get(name, draws[0][1][name]) for name in parameters.all}

    def mass_from(values: Vector) -> float:
        return log_mass(find_mode(target.differentiable, target.position_of(values), rng))

    try:
        held = [values for values, _ in (draws if "mode" in posterior else draws[:1])]
        return mass_from(parameters.values_from(true_draw)) - max(map(mass_from, held))
    except NoStartError:
        return math.nan


def measure(number: int, seed: int, folder: Path) -> tuple[dict[str, Any], Trace]:
    """The verdict on one study, beside what it could not know."""
    name, rng = ROUND[number % len(ROUND)], np.random.default_rng([seed, number])
    scenario, began = SCENARIOS[name], time.process_time()
    study = scenario.make(rng)
    config = study.config | {"sampling": SAMPLING | {"seed": number + 1}}
    trace = mcmc_engine.run(config, folder / "run.h5", overwrite=True, threads=1, quiet=True)
    verdict, posterior = trace.verdict(), posterior_of(trace)
    result = {"seed": seed, "number": number, "scenario": name, "kind": scenario.kind}
    result |= {"converged": verdict.converged, "warnings": [warning.code for warning in verdict.warnings]}

    def covered(variables: list[str]) -> float:
        truth = np.concatenate([np.ravel(study.truth[variable]) for variable in variables])
        summary = trace.summary(variables)
        return float(((summary["q2.5"] <= truth) & (truth <= summary["q97.5"])).mean())

    if study.total:
        estimate = trace.summary(study.total)["q50"].sum()
        result["error"] = float(estimate / np.sum(study.truth[study.total]) - 1)
    if scenario.kind != "wrong":
        result["coefficients"] = covered([name for name in study.truth if name.endswith("_coef")])
        result["total"] = covered([study.total]) if study.total else math.nan
        result["missed_mass"] = missed_mass(posterior, study.truth, rng)
    return result | {"seconds": round(time.process_time() - began, 2)}, trace


def share(flags: pd.Series) -> str:
    return f"{flags.sum():,} of {flags.size:,} ({flags.mean():.1%})"


def report(results: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(results).drop_duplicates(["seed", "number"])
    table["warned"] = table["warnings"].map(bool)
    table["clean"] = table["converged"] & ~table["warned"]
    table["biased"] = (table["kind"] == "wrong") & (table["error"].abs() >= BIASED)
    table["biased_and_clean"] = table["biased"] & table["clean"]
    right = table[table["kind"] != "wrong"]
    clean, sound = right[right["clean"]], table[table["kind"] == "sound"]
    by_scenario = table.groupby(["kind", "scenario"]).agg(
        studies=("number", "size"),
        converged=("converged", "sum"),
        warned=("warned", "sum"),
        biased=("biased", "sum"),
        of_which_missed=("biased_and_clean", "sum"),
        seconds=("seconds", "mean"),
    )
    print(by_scenario.round(2).to_string())
    print(f"\n{len(table):,} studies, in {table['seconds'].sum() / 60:.1f} CPU minutes")
    print("Runs without a warning in a negligible mode:", share(clean["missed_mass"].dropna() > NEGLIGIBLE))
    print(
        "All runs of a right model in a negligible mode:", share(right["missed_mass"].dropna() > NEGLIGIBLE)
    )
    for column in ("total", "coefficients"):
        for kind, rows in (("all", clean), *clean.groupby("kind")):
            covered = rows[column].dropna()
            print(
                f"Coverage of {column}, {kind} runs without a warning: {covered.mean():.1%} in {covered.size}"
            )
    biased = table[table["biased"]]
    print("Totals out by a third under a wrong model that drew a warning:", share(biased["warned"]))
    print("The same, counting runs that did not converge:", share(~biased["clean"]))
    print("Sound studies that drew a warning:", share(sound["warned"]))
    print("Their codes:", sound["warnings"].explode().value_counts().to_dict())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="of results, one line of JSON for each study")
    parser.add_argument("--studies", type=int, default=11 * len(ROUND), help="0 only reports")
    parser.add_argument("--seed", type=int, default=3, help="the thresholds were set on seeds 0 to 2")
    parser.add_argument("--part", type=int, nargs=2, default=(1, 1), metavar=("K", "OF"))
    arguments = parser.parse_args()

    def stored() -> list[dict[str, Any]]:
        lines = arguments.file.read_text().splitlines() if arguments.file.exists() else []
        return [result for result in map(json.loads, lines) if result["seed"] == arguments.seed]

    done = {result["number"] for result in stored()}
    with tempfile.TemporaryDirectory() as folder:
        for number in range(arguments.part[0] - 1, arguments.studies, arguments.part[1]):
            if number not in done:
                result, _ = measure(number, arguments.seed, Path(folder))
                with arguments.file.open("a") as file:
                    file.write(json.dumps(result) + "\n")
    report(stored())


if __name__ == "__main__":
    main()
