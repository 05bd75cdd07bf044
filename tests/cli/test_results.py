"""No result replaces what it is made from, advice can be pasted, and a table of cells is read with care."""

import re
import shlex
import shutil

import pandas as pd
import pytest
from store_fixtures import FIXTURES
from support import EXAMPLES

import mcmc_engine
from mcmc_engine import InputError
from mcmc_engine.cli import execute


@pytest.fixture
def folder(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("config.yaml", "counts.csv", "sites.csv"):
        shutil.copy(EXAMPLES / "nmixture" / name, name)
    shutil.copy("sites.csv", "cells.csv")
    shutil.copy(run.path, "run.h5")
    return tmp_path


@pytest.mark.parametrize(
    "words",
    [
        "report run.h5 --cells cells.csv -o cells.csv",
        "predict run.h5 cells.csv -o cells.csv",
        "predict run.h5 cells.csv --raster height=sites.csv -o sites.csv",
        "mle config.yaml --predict cells.csv -o counts.csv",
        "scenarios run.h5 config.yaml --report config.yaml",
        "predict run.h5 cells.csv --total -o both.csv --map both.csv",
        "compare run.h5 -o both.csv --pointwise ./both.csv",
    ],
)
def test_not_even_overwrite_loses_an_input_or_another_result(ask, folder, words):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    (error,) = ask(*words.split(), "--overwrite", status=2)["findings"]
    assert re.search("made from this file|two results", error["text"])
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_advised_commands_work_as_they_are_written(ask, tmp_path):
    path = shutil.copy(FIXTURES / "format_2/nmixture.h5", tmp_path / "Ann's $HOME; birds.h5")
    answer = ask("summary", path)
    longer = next(finding["text"] for finding in answer["findings"] if finding["code"] == "run_longer")
    assert shlex.split(re.search(r"mcmc-engine resume (.*) --draws", longer)[1]) == [str(path)]
    assert execute(shlex.split(re.search("To see one: mcmc-engine (.*)", answer["text"])[1])) == 0


def test_a_code_for_no_data_in_the_cells_is_a_warning(ask, run, folder):
    def warned():
        findings = ask("predict", "run.h5", "cells.csv", "--total")["findings"]
        return [each["text"] for each in findings if each["level"] == "warning"]

    cells = pd.read_csv("cells.csv")
    cells.loc[3, "elevation"] = 2500
    cells.to_csv("cells.csv", index=False)
    assert warned() == []
    cells.loc[3, "elevation"] = -9999
    cells.to_csv("cells.csv", index=False)
    assert warned()[0].startswith('cells.csv, line 5, column "elevation": -9999 is taken as a number')
    for method in (run.total, run.map):
        with pytest.warns(UserWarning, match="code for a missing value"):
            method(cells)


def test_mle_warns_of_a_prediction_far_outside_the_data(ask, folder):
    (folder / "new.csv").write_text("wind\n1\n40\n")
    findings = ask("mle", "config.yaml", "--predict", "new.csv")["findings"]
    assert [each["code"] for each in findings if each["level"] == "warning"] == ["far_outside_data"]


def test_a_rate_that_is_given_as_odds_is_not_said_to_be_left_out(ask, folder):
    settings = {"formulas.transition": "~ 1", "sampling": {"chains": 1, "warmup": 30, "draws": 10}}
    histories = pd.DataFrame({"history": ["AB0A", "0BCA", "C0B0", "BB0C"] * 5})
    config = {"model": "cjs", "data": {"histories": histories}, "options": {"states": list("ABC")}}
    config["formulas"] = {"survival": "~ 1", "recapture": "~ 1"}
    mcmc_engine.run(config, "states.h5", settings=settings, quiet=True)
    answer = ask("predict", "states.h5", "cells.csv")
    assert "transition_odds" in {row["rate"] for row in answer["tables"]["predictions"]}
    assert "rates_left_out" not in {each["code"] for each in answer["findings"]}


def test_totals_refuse_what_they_could_not_show(run):
    cells = pd.read_csv(EXAMPLES / "nmixture/sites.csv")
    with pytest.raises(InputError, match='its own column "cells"'):
        run.total(cells.assign(cells=cells["habitat"]), by="cells")
    with pytest.raises(InputError, match="0 in every cell of a total"):
        run.total(cells.assign(area=(cells["habitat"] == "forest") * 1), by="habitat", per="area")


def test_a_size_that_is_no_number_is_refused(ask, run):
    assert "inches" in ask("plot", run.path, "--size", "nan", 3, status=2)["findings"][0]["text"]
