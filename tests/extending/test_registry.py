"""Registering a model, and the shortest way to write one."""

import re
import sys

import pandas as pd
import pytest
from support import ROOT, model_of

import mcmc_engine
from mcmc_engine import InputError
from mcmc_engine import toolkit as tk
from mcmc_engine.models import registry as models


@pytest.fixture(autouse=True)
def registry(monkeypatch):
    monkeypatch.setattr(models, "_registered", {})
    models._installed.cache_clear()
    yield
    models._installed.cache_clear()


class Mean(tk.DensityModel):
    name, tables, priors = "mean", {"sample": tk.TableSpec(("y",))}, {"mean": "normal(0, 1)"}

    @tk.kernel
    def log_likelihood(values, gradient, data):
        misses = data[0] - values[0]
        if gradient.size:
            gradient[0] = misses.sum()
        return -0.5 * (misses**2).sum()


def variant(**attributes):
    return type("Variant", (Mean,), attributes)


def config_of(model, y=(1.0, 2.0, 5.0)):
    data = {"sample": pd.DataFrame({"y": y})}
    return {"model": tk.register_model(model).name, "data": data, "sampling": {"seed": 1}}


@pytest.mark.parametrize(
    ("has_gradient", "sampler"), [(False, "auto"), (False, "random_walk"), (True, "nuts")]
)
def test_a_log_density_gives_the_known_posterior(tmp_path, has_gradient, sampler):
    config = config_of(variant(has_gradient=has_gradient))
    trace = mcmc_engine.run(config, tmp_path / "run.h5", settings={"sampling.sampler": sampler}, quiet=True)
    found = trace.summary().loc["mean"]
    assert abs(found["mean"] - 2) < 4 * found["mcse"] and found["sd"] == pytest.approx(0.5, rel=0.1)


def test_a_model_may_keep_its_own_data_under_everyday_names(tmp_path):
    everyday = dict.fromkeys(("effort", "totals", "counts", "sites", "area", "population"), (1.0, 2.0))
    trace = mcmc_engine.run(config_of(variant(**everyday)), tmp_path / "run.h5")
    assert trace.verdict().converged


def test_a_missing_gradient_is_found():
    assert tk.gradient_error(model_of(config_of(Mean))) < 1e-7
    silent = tk.kernel(lambda values, gradient, data: -0.5 * ((data[0] - values[0]) ** 2).sum())
    assert tk.gradient_error(model_of(config_of(variant(log_likelihood=silent)))) > 0.5


def test_a_config_cannot_widen_a_parameter_beyond_its_default_support():
    model = model_of(config_of(variant(priors={"mean": "gamma(2, 1)"})), {"priors.mean": "normal(-3, 1)"})
    assert model.parameters.all["mean"].priors[0].low == 0


def test_faults_in_the_data_and_in_the_class():
    with pytest.raises(InputError, match='row 2, column "y"'):
        model_of(config_of(Mean, ["1", "two"]))
    with pytest.raises(TypeError, match="must be compiled"):
        model_of(config_of(variant(log_likelihood=lambda values, gradient, data: 0.0)))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (object, "not a subclass"),
        (tk.Model, "needs a one-word name"),
        (variant(name="../mean"), "needs a one-word name"),
        (variant(name="nmixture"), "built-in"),
        (variant(tables=None), "needs its tables"),
    ],
)
def test_what_cannot_be_registered(model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mcmc_engine.register_model(model)


def test_a_later_class_replaces_an_earlier_one():
    later = variant()
    assert [tk.register_model(model) for model in (Mean, later)] == [Mean, later]
    assert models.find_model("mean") is later and "mean" in models.model_names()


@pytest.mark.parametrize("name", ["trap", "trap:Model", "trap.Model", "trap.py", "./trap.py"])
def test_a_config_never_chooses_a_file_to_import(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "trap.py").write_text("open('imported', 'w').close()")
    with pytest.raises(InputError, match="there is no model"):
        mcmc_engine.run({"model": name, "data": {}})
    assert "trap" not in sys.modules and not (tmp_path / "imported").exists()


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        (["no_such_module:Model"], "ModuleNotFoundError"),
        (["math:pi"], "not a subclass"),
        (["mcmc_engine.models.nmixture:NMixture"], "built-in"),
        (["one:Model", "another:Model"], "Uninstall one"),
    ],
)
def test_a_faulty_package_spoils_only_its_own_model(tmp_path, monkeypatch, targets, message):
    for number, target in enumerate(targets):
        record = tmp_path / f"package{number}-1.dist-info"
        record.mkdir()
        (record / "METADATA").write_text(f"Name: package{number}\nVersion: 1\n")
        (record / "entry_points.txt").write_text(
            f"[mcmc_engine.models]\nown = {target}\nnmixture = {target}\n"
        )
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=message):
        mcmc_engine.run({"model": "own", "data": {}})
    assert model_of(ROOT / "configs/nmixture/config.yaml").name == "nmixture"


def test_the_manual_describes_every_name_of_the_toolkit():
    manual = (ROOT / "docs/own-model.md").read_text(encoding="utf-8")
    assert [name for name in tk.__all__ if not re.search(rf"[`=([]{name}\b", manual)] == []


def test_a_plugin_shadows_a_later_built_in_model(tmp_path, monkeypatch):
    monkeypatch.setitem(models._BUILT_IN, "mean", "nmixture:NMixture")
    assert models.find_model("mean").name == "nmixture"
    path = mcmc_engine.run(config_of(Mean), tmp_path / "run.h5", quiet=True).path
    assert mcmc_engine.resume(path, 2100, quiet=True).variables == ["mean"]
    models._registered.clear()
    assert "not installed here" in str(mcmc_engine.open_trace(path).verdict())
    with pytest.raises(InputError, match="registered or installed"):
        mcmc_engine.resume(path, 2200, quiet=True)
