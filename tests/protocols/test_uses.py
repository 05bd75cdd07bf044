"""What users do with a protocol's run, and a protocol of their own."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special, stats
from support import EXAMPLES, ROOT, model_of

import mcmc_engine
from mcmc_engine import cli, toolkit
from mcmc_engine.models import registry

QUICK = {"sampling.chains": 2, "sampling.warmup": 300, "sampling.draws": 200}


def test_a_run_resumes_exactly_and_reports_its_detection_function(tmp_path):
    config = EXAMPLES / "distance/flat_file.yaml"
    whole = mcmc_engine.run(config, tmp_path / "whole.h5", settings=QUICK, quiet=True)
    part = mcmc_engine.run(config, tmp_path / "part.h5", settings=QUICK | {"sampling.draws": 70}, quiet=True)
    assert cli.execute(["resume", str(part.path), "--draws", "200"]) == 0
    for name in whole.variables:
        np.testing.assert_array_equal(mcmc_engine.open_trace(part.path)[name], whole[name])
    axes = whole.plot.detection(ax=Figure().subplots())
    distance, chance = axes.lines[0].get_data()
    assert chance[0] == pytest.approx(1)
    half_width = whole.summary("effective_half_width")["q50"].iloc[0]
    assert np.trapezoid(chance, distance) == pytest.approx(half_width, rel=0.06)
    assert sum(bar.get_height() * bar.get_width() for bar in axes.patches) == pytest.approx(
        half_width, rel=0.06
    )
    assert cli.execute(["report", str(whole.path), "-o", str(tmp_path / "report.html")]) == 0
    assert "Detection function" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_check_of_distances_finds_animals_that_fled_the_observer(tmp_path):
    birds = pd.read_csv(EXAMPLES / "distance/birds.csv")
    fled = birds.assign(distance=np.where(birds["distance"] < 40, birds["distance"] + 20, birds["distance"]))
    p_values = []
    for name, table in {"stayed": birds, "fled": fled}.items():
        settings = QUICK | {"data.counts": table}
        trace = mcmc_engine.run(
            EXAMPLES / "distance/config.yaml", tmp_path / name, settings=settings, quiet=True
        )
        p_values.append(trace.goodness_of_fit().loc["distances", "p_value"])
    assert p_values[0] > 0.05 and p_values[1] < 0.01


@pytest.mark.parametrize("example", ["distance/flat_file", "distance/config", "removal/timed_counts"])
def test_simulated_tables_are_read_back_without_a_warning(example, tmp_path):
    values = {"abundance_coef": 0.5, "distance_scale_coef": [4.5, 0][: 1 + example.startswith("distance")]}
    data = mcmc_engine.simulate(EXAMPLES / f"{example}.yaml", values=values, seed=1)
    data.save(tmp_path)
    model, template = model_of(tmp_path / "config.yaml"), model_of(EXAMPLES / f"{example}.yaml")
    assert model.protocol.counts.sum() == data.tables["counts"]["count"].sum() > 0
    assert model.protocol.counts.size == template.protocol.counts.size
    assert {caution.code for caution in model.study.cautions} <= {"no_depletion"}


def test_a_protocol_of_ones_own(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    monkeypatch.syspath_prepend(ROOT / "examples")
    __import__("mark_resight")
    counts = pd.DataFrame({"site": [1, 2], "caught": [3, 0], "seen": [5, 2], "both": [4, 1]})
    model = model_of({"model": "mark_resight", "data": {"counts": counts}})
    draw = {"abundance_coef": [2.0], "capture_coef": [-0.4], "sighting_coef": [0.7]}
    values, (caught, seen) = model.parameters.values_from(draw), special.expit([-0.4, 0.7])
    means = np.exp(2) * np.array([caught * (1 - seen), (1 - caught) * seen, caught * seen])
    expected = stats.poisson.logpmf(counts[["caught", "seen", "both"]], means).sum()
    assert model.kernels(values).likelihood(values) == pytest.approx(expected, rel=1e-12)
    assert model.pointwise(values, draw).sum() == pytest.approx(expected, rel=1e-12)
    assert toolkit.gradient_error(model) < 1e-6
    with pytest.raises(ValueError, match="takes no protocol"):
        toolkit.with_protocol("integrated", "mine", toolkit.Stage)


def test_exact_and_banded_distances_are_not_the_same_data():
    config, bands = EXAMPLES / "distance/config.yaml", list(range(0, 101, 10))
    exact = model_of(config, {"options.distance": {"transect": "point", "truncation": 100}})
    banded = model_of(config, {"options.distance": {"transect": "point", "breaks": bands}})
    assert not np.array_equal(exact.observed[1].values, banded.observed[1].values)
