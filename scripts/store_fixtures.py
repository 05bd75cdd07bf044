"""Store short runs as fixtures of the present run-file format, and a long run's summary for each study.

A fixture that exists is never written again: it stands for the files that users already have.
"""

import contextlib
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import mcmc_engine
from mcmc_engine.models.registry import built_in_names
from mcmc_engine.storage.reader import FORMAT_VERSION
from mcmc_engine.storage.writer import RunWriter

ROOT = Path(__file__).resolve().parents[1]
FIXTURES = ROOT / "tests/fixtures"
SHORT = {"sampling.chains": 2, "sampling.warmup": 200, "sampling.draws": 12, "sampling.seed": 1}
LONG = {"sampling.chains": 4, "sampling.warmup": 1000, "sampling.draws": 2000, "sampling.seed": 2}
STOPPED = "stopped_in_warm_up"

_EFFECTS = {"formulas.abundance": "~ habitat + (1 | site)", "formulas.detection": "~ (1 + wind || visit)"}
_SAMPLERS = ("independence", "random_walk", "langevin", "hamiltonian", "nuts")
_PROCESSES = ("process_convolution", "resource_selection", "ideal_free")

# Each study's config, under configs/, and its settings. The example of robust_design has an exchange chain.
STUDIES: dict[str, tuple[str, dict[str, Any]]] = {
    **{model: (f"{model}/config.yaml", {}) for model in built_in_names()},
    **{f"sampler_{name}": ("nmixture/config.yaml", {"sampling.sampler": name}) for name in _SAMPLERS},
    **{process: (f"spatiotemporal/{process}.yaml", {}) for process in _PROCESSES},
    "random_effects": ("nmixture/config.yaml", _EFFECTS),
    "integrated_exchange": ("integrated/config.yaml", {"options.density_dependence": "juvenile_survival"}),
    STOPPED: ("nmixture/config.yaml", _EFFECTS),
}


def run(name: str, path: Path, sampling: dict[str, Any]) -> mcmc_engine.Trace:
    config, settings = ROOT / "configs" / STUDIES[name][0], STUDIES[name][1]
    # A run file records where its tables were, and that must not be a path of this machine.
    with contextlib.chdir(config.parent):
        return mcmc_engine.run(config.name, path, settings=settings | sampling, threads=1, quiet=True)


def store_summary(trace: mcmc_engine.Trace, path: Path) -> None:
    trace.summary()[["mean", "sd"]].to_csv(path, float_format="%.12g")


def stop_in_warm_up(path: Path) -> None:
    commit = RunWriter.commit

    def commit_and_stop(writer: RunWriter, checkpoints: dict[int, Any]) -> None:
        commit(writer, checkpoints)
        if checkpoints:
            raise KeyboardInterrupt

    with mock.patch.object(RunWriter, "commit", commit_and_stop), contextlib.suppress(KeyboardInterrupt):
        run(STOPPED, path, SHORT | {"sampling.warmup": 20_000})


if __name__ == "__main__":
    folder, references = FIXTURES / f"format_{FORMAT_VERSION}", FIXTURES / "posteriors"
    for each in (folder, references):
        each.mkdir(parents=True, exist_ok=True)
    for study in STUDIES:
        stored = folder / f"{study}.h5"
        if not stored.exists():
            if study == STOPPED:
                stop_in_warm_up(stored)
            else:
                store_summary(run(study, stored, SHORT), stored.with_suffix(".csv"))
        if not (reference := references / f"{study}.csv").exists():
            with tempfile.TemporaryDirectory() as scratch:
                store_summary(run(study, Path(scratch) / "long.h5", LONG), reference)
