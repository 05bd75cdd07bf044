import math

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from support import EXAMPLES

import mcmc_engine
from mcmc_engine.cli import answer, commands

CONFIG = EXAMPLES / "nmixture/config.yaml"


@pytest.mark.parametrize("name", commands.commands)
def test_every_command_answers_even_a_mistake(ask, name):
    assert "--json" in ask(name, "--help")["text"]
    found = ask(name, "--no-such-flag", status=2)
    assert found["status"] == "bad_input"
    assert [(each["level"], each["code"]) for each in found["findings"]] == [("error", "bad_usage")]


def test_a_summary_keeps_every_digit(ask, run):
    found = ask("summary", run.path)
    table = pd.DataFrame(found["tables"]["summary"]).set_index("variable").rename_axis(None)
    pd.testing.assert_frame_equal(table, run.summary(), check_exact=True)
    assert found["verdict"]["converged"] and found["verdict"]["headline"] == run.verdict().headline
    assert {each["name"]: each["axes"] for each in found["run"]["variables"]}["abundance"] == {"site": 80}


def test_a_short_run_is_done_with_coded_problems(ask, tmp_path):
    path = tmp_path / "short.h5"
    found = ask("run", CONFIG, "-o", path, "--set", "sampling.draws=30", "--threads", 1)
    assert (found["status"], found["verdict"]["converged"], found["files"]) == ("done", False, [str(path)])
    assert ("problem", "low_ess") in [(each["level"], each["code"]) for each in found["findings"]]
    refused = ask("run", CONFIG, "-o", path, status=2)
    assert refused["files"] == [] and "this file exists" in refused["findings"][0]["text"]


def test_each_fault_of_a_config_is_a_finding(ask):
    found = ask("check", CONFIG, "--set", "formulas.detection=~ rain", "--set", "sampling.draws=0", status=2)
    texts = [each["text"] for each in found["findings"] if each["level"] == "error"]
    assert any('"rain"' in text for text in texts) and any("sampling.draws" in text for text in texts)


def test_a_batch_tells_of_fits_that_went_wrong(ask, tmp_path):
    (tmp_path / "bad.yaml").write_text("model: none")
    brief = ["--set", "sampling.draws=30", "--threads", 1]
    found = ask("batch", CONFIG, tmp_path / "bad.yaml", "-o", tmp_path, *brief, status=2)
    assert [each["code"] for each in found["findings"]] == ["fits_not_converged", "fits_refused"]


def test_a_fault_of_the_engine_is_answered_too(ask, monkeypatch):
    monkeypatch.setattr(mcmc_engine, "open_trace", lambda path: 1 / 0, raising=False)
    found = ask("summary", "any.h5", status=1)
    assert (found["status"], found["findings"][0]["code"]) == ("failed", "internal_error")


def test_what_json_lacks_has_a_stand_in(capsys):
    with answer.as_json():
        answer.record_table("t", pd.DataFrame({"x": [math.nan, math.inf, -math.inf], "n": np.arange(3)}))
    rows = '[{"x": null, "n": 0}, {"x": "Infinity", "n": 1}, {"x": "-Infinity", "n": 2}]'
    assert rows in capsys.readouterr().out


def test_compared_runs_take_the_names_given(ask, run):
    found = ask("compare", run.path, "--name", "Grèbes", "--draws", 400)
    assert [row["run"] for row in found["tables"]["comparison"]] == ["Grèbes"]
    assert len(found["tables"]["pointwise"]) == 80
    ask("compare", run.path, "--name", "a", "--name", "b", status=2)


def test_plot_writes_a_picture_of_the_size_asked_for(ask, run, tmp_path):
    size = ["--size", 4, 3, "--dpi", 50]
    assert ask("plot", run.path, "-o", tmp_path / "a.png", *size)["pixels"] == [200, 150]
    ask("plot", run.path, "effect", "detection", "wind", "-o", tmp_path / "b.png", *size)
    first, effect = imread(tmp_path / "a.png"), imread(tmp_path / "b.png")
    assert first.shape[:2] == (150, 200) and first.std() > 0 and not np.array_equal(first, effect)
    assert 'Did you mean "effect"' in ask("plot", run.path, "efect", status=2)["findings"][0]["text"]
    assert "takes RATE [COVARIATE]" in ask("plot", run.path, "effect", status=2)["findings"][0]["text"]
