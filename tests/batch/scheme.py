"""A small monitoring scheme, whose records list only what was seen, and ways to watch a batch of it."""

import os
import signal
import time

import h5py
import numpy as np
import pandas as pd

from mcmc_engine.batch.planning import Survey
from mcmc_engine.inference.calibration import sample_in_memory
from mcmc_engine.kernels.compiler.jit import kernel
from mcmc_engine.models.loading import build_model
from mcmc_engine.models.nmixture import NMixture
from mcmc_engine.storage.reader import RunFile

SAMPLING = "{chains: 2, warmup: 200, draws: 600, seed: 1}"


def write_scheme(folder, species=("Wren", "Robin", "Owl"), sampling=SAMPLING, model="nmixture"):
    """Return the config's path, and the counts with their zeros."""
    visits = pd.DataFrame({"site": np.repeat(np.arange(30), 3), "visit": [1, 2, 3] * 30})
    frames = []
    for name in species:
        rng = np.random.default_rng(list(name.encode()))
        frames.append(visits.assign(species=name, count=rng.binomial(rng.poisson(2, 30).repeat(3), 0.6)))
    counts = pd.concat(frames)
    counts[counts["count"] > 0].to_csv(folder / "counts.csv", index=False)
    visits.to_csv(folder / "visits.csv", index=False)
    config = folder / "birds.yaml"
    config.write_text(
        f"model: {model}\ndata: {{counts: counts.csv, visits: visits.csv}}\nsampling: {sampling}\n"
    )
    return config, counts


def slow_settings(config, seconds=1.3):
    """Settings that make a fit outlast a few commits, on a machine of any speed."""
    draws = {"sampling.draws": 20_000}
    model = build_model(Survey(config, "species", draws).study("Wren", thin=4))
    for _ in range(2):
        began = time.process_time()
        sample_in_memory(model)
    return {**draws, "sampling.thin": round(4 * seconds / (time.process_time() - began)) + 1}


def wait_for_half_done_run(folder, seconds=240, beyond=0):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        for run in map(RunFile, folder.glob("*.h5")):
            if (
                sum(c.drawn for c in run.checkpoints) > beyond
                and run.draws < 0.8 * run.config["sampling"]["draws"]
            ):
                return
        time.sleep(0.05)
    raise TimeoutError("no run was caught in mid-course")


def assert_same_runs(folder, other):
    names = sorted(path.name for path in folder.glob("*.h5"))
    assert names and names == sorted(path.name for path in other.glob("*.h5"))
    for name in names:
        with h5py.File(folder / name) as ours, h5py.File(other / name) as theirs:
            for variable in ours["posterior"]:
                np.testing.assert_array_equal(ours["posterior"][variable], theirs["posterior"][variable])


class Fragile(NMixture):
    """Two species bring it down: one by an exception, and one by killing its process."""

    name = "fragile"

    def __init__(self, study):
        super().__init__(study)
        if self.parts[0].counts.max() == 77:
            raise ZeroDivisionError("a bug in the model")
        if self.parts[0].counts.max() == 99:
            os.kill(os.getpid(), signal.SIGKILL)


@kernel
def needed_late(numbers):
    return np.sort(numbers).sum()


class Late(NMixture):
    """It calls for more compiled code after a rehearsal would have ended, as a change of sampler does."""

    name = "late"

    def warnings(self, trace):
        if trace.config["sampling"]["draws"] > 100:
            needed_late(self.parts[0].counts)
        return []
