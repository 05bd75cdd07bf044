"""The worked examples, which live outside the package, get all that a built-in model has."""

import ast
import os
import shutil
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from support import ROOT, command, environment, model_of

import mcmc_engine
from mcmc_engine import cli, toolkit
from mcmc_engine.models import registry as models

FOLDER = ROOT / "examples"
NAMES = ["growth", "occupancy", "state_space"]


@pytest.fixture(autouse=True)
def registered(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(models, "_registered", {})
    monkeypatch.chdir(tmp_path)
    for name, title in zip(NAMES, ["Growth", "Occupancy", "StateSpace"]):
        mcmc_engine.register_model(getattr(__import__(name), title))


@pytest.mark.parametrize("name", NAMES)
def test_an_example_is_short_and_uses_only_the_toolkit(name):
    source = (FOLDER / f"{name}.py").read_text()
    assert len(source.splitlines()) < 80
    nodes = list(ast.walk(ast.parse(source)))
    imports = {ast.unparse(node) for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)}
    assert {line for line in imports if "mcmc_engine" in line} == {"from mcmc_engine import toolkit as tk"}
    assert not [n.attr for n in nodes if isinstance(n, ast.Attribute) and n.attr[0] == "_" != n.attr[1]]


@pytest.mark.parametrize("name", NAMES)
def test_from_yaml_through_resume_to_a_report(name, tmp_path, capsys):
    config = str(FOLDER / f"{name}.yaml")
    whole = mcmc_engine.run(config, "whole.h5", quiet=True)
    assert cli.execute(["check", config]) == 0
    assert cli.execute(["run", config, "-o", "run.h5", "--set", "sampling.draws=130", "--threads", "1"]) == 0
    assert cli.execute(["resume", "run.h5", "--draws", "1000"]) == 0
    for variable in whole.variables:
        np.testing.assert_array_equal(mcmc_engine.open_trace("run.h5")[variable], whole[variable])
    capsys.readouterr()
    assert cli.execute(["summary", "run.h5"]) == 0
    assert "Converged" in capsys.readouterr().out
    assert cli.execute(["report", "run.h5", "-o", "report.html"]) == 0
    assert whole.summary().index[0] in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("growth", [52, 0.35, 2.5]),
        ("occupancy", [0, -1, 0.8, -1.2, 0.8, -0.4]),
        ("state_space", [0.02, -0.12, 100, 100]),
    ],
)
def test_the_simulated_truth_is_recovered(name, truth):
    summary = mcmc_engine.run(FOLDER / f"{name}.yaml", "run.h5", quiet=True).summary().iloc[: len(truth)]
    assert ((summary["mean"] - truth).abs() < 3 * summary["sd"]).all()


def test_occupancy_gradient():
    assert toolkit.gradient_error(FOLDER / "occupancy.yaml") < 1e-6


def test_a_conjugate_block_refuses_a_prior_that_it_would_ignore():
    for name, prior in [("error_precision", "lognormal(4, 1)"), ("growth_coef", "half_normal(1)")]:
        with pytest.raises(mcmc_engine.InputError, match=rf"priors.{name}: this model cannot use"):
            model_of(FOLDER / "state_space.yaml", {f"priors.{name}": prior})


def test_a_script_that_registers_a_model_is_a_command_line():
    words = [sys.executable, FOLDER / "growth.py", "run", FOLDER / "growth.yaml", "-o", "run.h5"]
    result = subprocess.run(words, env=environment(), capture_output=True, text=True)
    assert result.returncode == 0 and "Converged" in result.stdout, result.stderr


def test_a_package_offers_a_model_by_its_entry_point(tmp_path):
    """The files are laid out as pip would install them; scripts/try_install.sh uses a real installer."""
    site = tmp_path / "site"
    record = site / "mcmc_engine_examples-0.1.0.dist-info"
    record.mkdir(parents=True)
    shutil.copy(FOLDER / "occupancy.py", site)
    project = tomllib.loads((FOLDER / "pyproject.toml").read_text())["project"]
    entries = [f"{name} = {value}" for name, value in project["entry-points"]["mcmc_engine.models"].items()]
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {project['name']}\nVersion: 0.1.0\n")
    (record / "entry_points.txt").write_text("\n".join(["[mcmc_engine.models]", *entries]))
    path = os.pathsep.join([str(ROOT), str(site)])

    result = command("run", FOLDER / "occupancy.yaml", "-o", "run.h5", PYTHONPATH=path)
    assert result.returncode == 0 and "occupied[2024]" in result.stdout, result.stderr
    missing = command("run", FOLDER / "state_space.yaml", "-o", "other.h5", PYTHONPATH=path)
    assert missing.returncode == 2 and "state_space:StateSpace" in missing.stderr

    # Without the package the draws can still be read, and the model's file beside them is never imported.
    shutil.copy(FOLDER / "occupancy.py", tmp_path)
    assert "occupied[2024]" in command("summary", "run.h5").stdout
    refused = command("resume", "run.h5", "--draws", "2000")
    assert refused.returncode == 2 and 'no model "occupancy"' in refused.stderr
