import numpy as np
import pandas as pd
import pytest

import mcmc_engine


@pytest.mark.parametrize(("logit", "warns"), [(-6, True), (0, False)])
def test_a_runaway_is_announced_before_sampling_and_changes_no_draw(logit, warns, tmp_path, capsys):
    site, period, visit = np.indices((8, 3, 2)).reshape(3, -1)
    counts = pd.DataFrame({"site": site, "period": period, "visit": visit, "count": (site + visit) % 4})
    config = {
        "model": "open_nmixture",
        "data": {"counts": counts},
        "priors": {"detection_coef": f"normal({logit}, 0.2)"},
    }
    config["sampling"] = {"chains": 1, "warmup": 50, "draws": 20, "seed": 1}
    loud = mcmc_engine.run(config, tmp_path / "loud.h5")
    assert ("hardly bound it" in capsys.readouterr().err.partition("Fitting")[0]) == warns
    quiet = mcmc_engine.run(config, tmp_path / "quiet.h5", quiet=True)
    np.testing.assert_array_equal(loud["abundance"], quiet["abundance"])
