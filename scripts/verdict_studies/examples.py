"""The other families: new data on the design of a shipped example, from a draw of its own posterior."""

import functools
import itertools
import tempfile
from pathlib import Path

import mcmc_engine
from mcmc_engine.analysis.simulation import Simulator
from mcmc_engine.kernels.compiler.jit import Generator
from mcmc_engine.models.loading import build_model, load_study
from mcmc_engine.trace import posterior_of
from verdict_studies import Scenario, Study

_CONFIGS = Path(__file__).resolve().parents[2] / "configs"
_FOLDER = tempfile.TemporaryDirectory()


@functools.cache
def _simulator(example: str) -> Simulator:
    path = Path(_FOLDER.name) / f"{example.replace('/', '_')}.h5"
    settings = {"sampling.chains": 1, "sampling.warmup": 500, "sampling.draws": 500, "sampling.seed": 1}
    posterior = posterior_of(mcmc_engine.run(_CONFIGS / example, path, settings=settings, quiet=True))
    return Simulator(posterior.model, None, posterior)


def like(example: str, total: str | None, rng: Generator) -> Study:
    # A simulation on a fixed design can make tables that contradict each other, which is no sound study.
    simulator = _simulator(example)
    for data in itertools.islice(simulator.data_sets(int(rng.integers(2**31))), 200):
        if len(build_model(load_study(data.config)).study.cautions) <= len(simulator.model.study.cautions):
            break
    truth = {name: rows["value"].to_numpy() for name, rows in data.truth.groupby("variable")}
    return Study(
        {key: value for key, value in data.config.items() if key not in ("sampling", "priors")}, truth, total
    )


_EXAMPLES = {
    "known fates": ("known_fate_nmixture/config.yaml", "total_abundance"),
    "integrated": ("integrated/config.yaml", "abundance"),
    "Cormack–Jolly–Seber": ("cjs/config.yaml", None),
    "closed captures": ("closed_captures/config.yaml", "abundance"),
    "Jolly–Seber": ("jolly_seber/config.yaml", "abundance"),
}
SCENARIOS = {name: Scenario("sound", 1, functools.partial(like, *each)) for name, each in _EXAMPLES.items()}
# Its counts say little of the variances of its fields, which the default priors then settle.
SCENARIOS["spatiotemporal"] = Scenario(
    "hard", 1, functools.partial(like, "spatiotemporal/config.yaml", "total_abundance")
)
