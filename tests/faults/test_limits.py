"""Past a limit, the refusal is cheap; short of it, the cost grows with the job and no faster."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support import COMMAND, EXAMPLES, environment, model_of

import mcmc_engine
from mcmc_engine import InputError

resource = pytest.importorskip("resource")
START = f"model: nmixture\ndata: {{counts: {EXAMPLES / 'nmixture/counts.csv'}}}\n"
BOMB = "".join(f"a{k}: &a{k} [{', '.join([f'*a{k - 1}' if k else 'x'] * 9)}]\n" for k in range(10))


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce this limit")
@pytest.mark.parametrize(
    ("text", "message"),
    [(BOMB, "50,000 values"), ("sampling: {draws: 1e12}", "sampling.draws")],
    ids=["bomb", "draws"],
)
def test_an_absurd_config_is_refused_within_a_gigabyte(tmp_path, text, message):
    (tmp_path / "config.yaml").write_text(START + text)
    result = subprocess.run(
        [*COMMAND, "run", tmp_path / "config.yaml"],
        env=environment(),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9)),
        capture_output=True,
        text=True,
    )
    assert result.returncode == 2 and message in result.stderr


def test_a_small_table_that_implies_a_huge_one_is_refused():
    diagonal = pd.DataFrame({"site": range(9000), "period": range(9000), "visit": 1, "count": 0})
    with pytest.raises(InputError, match="9,000 sites in 9,000 periods are over the limit"):
        model_of({"model": "nmixture", "data": {"counts": diagonal}})
    with pytest.raises(InputError, match="81,000,000 rows"):
        model_of({"model": "nmixture", "data": {"counts": {"path": diagonal, "absent_rows": "zero"}}})


def peak_memory(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("shape", ["sites", "visits"])
def test_ten_times_the_table_takes_ten_times_the_memory(tmp_path, shape):
    def reading(scale):
        sites, visits = (300 * scale, 4) if shape == "sites" else (60, 20 * scale)
        cells = np.random.default_rng(1).poisson(2, (sites, 2 * visits))
        names = [f"{stem}.{visit}" for stem in ("y", "wind") for visit in range(1, visits + 1)]
        pd.DataFrame(cells, columns=names).to_csv(tmp_path / "wide.csv", index_label="site")
        config = {
            "model": "nmixture",
            "data": {"counts": tmp_path / "wide.csv"},
            "formulas": {"detection": "~ wind + (1 | site)"},
        }
        return peak_memory(lambda: model_of(config))

    reading(1)
    assert reading(10) < 11 * reading(1)


def test_draws_go_to_the_file_and_do_not_pile_up_in_memory(tmp_path):
    def fitting(draws):
        settings = {"sampling.draws": draws, "sampling.chains": 1}
        config, path = EXAMPLES / "nmixture/config.yaml", tmp_path / f"{draws}.h5"
        return peak_memory(lambda: mcmc_engine.run(config, path, settings=settings, quiet=True))

    fitting(10)
    assert fitting(100_000) < 2 * fitting(10_000)
