"""Store a short run of each model's example as a fixture of the present run-file format.

A fixture that exists is never written again: it stands for the files that users already have.
"""

import contextlib
from pathlib import Path

import mcmc_engine
from mcmc_engine.models import built_in_names
from mcmc_engine.storage.reader import FORMAT_VERSION

ROOT = Path(__file__).resolve().parents[1]
SHORT = {"sampling": {"chains": 2, "warmup": 200, "draws": 12, "seed": 1}}

if __name__ == "__main__":
    folder = ROOT / f"tests/fixtures/format_{FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    for model in built_in_names():
        if not (path := folder / f"{model}.h5").exists():
            # A run file records where its tables were, and that must not be a path of this machine.
            with contextlib.chdir(ROOT / "configs" / model):
                summary = mcmc_engine.run("config.yaml", path, settings=SHORT).summary()
            summary[["mean", "sd"]].to_csv(path.with_suffix(".csv"), float_format="%.12g")
