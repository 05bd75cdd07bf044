"""Faults that the calibration must catch. Each is planted in a copy of the source."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks.measure import ROOT


class Fault(NamedTuple):
    name: str
    file: str
    right: str
    wrong: str
    family: str
    study: str


FAULTS = (
    Fault(
        "The Jacobian of a positive parameter is dropped",
        "kernels/numerics/distributions.py",
        "return low + gap, gap, x, 1.0",
        "return low + gap, gap, 0.0, 0.0",
        "nmixture",
        "negative_binomial",
    ),
    Fault(
        "The backward sampler is off by one",
        "kernels/hmm/open_counts/draws.py",
        "load(pool, kept.start[first] + n))",
        "load(pool, kept.start[first] + n + 1))",
        "open",
        "constant",
    ),
    Fault(
        "An RW2 has rank T, not T − 2",
        "mcmc_engine/models/spatiotemporal/field_sampler.py",
        "rank = len(differences) * self.block",
        "rank = len(walk) * self.block",
        "spatiotemporal",
        "process_convolution",
    ),
    Fault(
        "Recruits who arrive offsite are counted as onsite",
        "kernels/robust_design/states.py",
        "onsite, offsite = stayed + back + new_on, left + away + new_off",
        "onsite, offsite = stayed + back + new_on + new_off, left + away",
        "robust_design",
        "random recruitment",
    ),
    Fault(
        "Each death or miss of a marked animal counts twice",
        "kernels/hmm/life_cycle/fates.py",
        "trials.successes[i] + trials.failures[i]",
        "trials.successes[i] + 2.0 * trials.failures[i]",
        "integrated",
        "owl",
    ),
    Fault(
        "A particle's path is written a year late",
        "kernels/hmm/stages/particles.py",
        "out[i * years + t] = particles.stages[particle, t, i]",
        "out[i * years + t] = particles.stages[particle, max(t - 1, 0), i]",
        "life_cycle",
        "two_sexes_thousands",
    ),
    Fault(
        "The number never caught is its expectation, and not a draw",
        "kernels/captures/draws.py",
        "float(rng.poisson(mean))",
        "float(round(mean))",
        "captures",
        "closed, with a covariate and a response to capture",
    ),
    Fault(
        "Removal intervals of uneven length are taken as even",
        "kernels/detection/removal.py",
        "if length == 1.0:",
        "if length > 0.0:",
        "protocols",
        "removal in intervals; negative_binomial",
    ),
    Fault(
        "A smooth's basis is twice its size",
        "mcmc_engine/terms/basis.py",
        "term.copies, term.basis)",
        "term.copies, 2 * term.basis)",
        "terms",
        "s on abundance",
    ),
)


def p_value_with(fault: Fault, replicates: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for part in ("mcmc_engine", "kernels", "samplers", "configs", "scripts"):
            shutil.copytree(ROOT / part, copy / part)
        source = (copy / fault.file).read_text(encoding="utf-8")
        (copy / fault.file).write_text(plant(fault, source), encoding="utf-8")
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join([folder, str(copy / "scripts")])}
        words = [sys.executable, "-m", "validation.calibrate", fault.family, fault.study, str(replicates)]
        return float(
            subprocess.run(words, cwd=folder, env=environment, stdout=subprocess.PIPE, check=True).stdout
        )


def plant(fault: Fault, source: str) -> str:
    if source.count(fault.right) != 1:
        raise ValueError(f"{fault.file} must hold this once: {fault.right}")
    return source.replace(fault.right, fault.wrong)
