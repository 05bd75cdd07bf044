"""init, check and schema."""

import json
import subprocess
import sys

import pytest
from support import EXAMPLES, ROOT, command, environment

from mcmc_engine import cli
from mcmc_engine.inputs.json_schema import config_schema
from mcmc_engine.models.registry import built_in_names, find_model


@pytest.fixture
def execute(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: (cli.execute(list(map(str, words))), *capsys.readouterr())


def edit(path, *pairs):
    text = path.read_text()
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new, 1)
    path.write_text(text)


@pytest.mark.parametrize("model", sorted(path.parent.name for path in EXAMPLES.glob("*/config.yaml")))
def test_every_example_that_init_writes_passes_check(execute, tmp_path, model):
    assert execute("init", model, "new/folder")[0] == 0
    for example in (EXAMPLES / model).rglob("*.yaml"):
        status, out, err = execute("check", tmp_path / "new/folder" / example.relative_to(EXAMPLES / model))
        assert status == 0, err
        assert out.endswith("No errors found.\n")


def test_init_replaces_nothing_unasked(execute, tmp_path):
    (tmp_path / "sites.csv").write_text("mine")
    status, _, err = execute("init", "nmixture")
    assert status == 2 and "sites.csv: already there" in err
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("sites.csv", "mine")]
    assert "cannot write" in execute("init", "nmixture", "sites.csv")[2]
    assert 'Did you mean "nmixture"' in execute("init", "n-mixture")[2]
    assert execute("init", "nmixture", "--overwrite")[0] == 0
    assert (tmp_path / "sites.csv").read_text().startswith("site,")


def test_check_says_what_it_understood(execute):
    execute("init", "nmixture")
    formula = "formulas.abundance=~ elevation + relevel(habitat, 'meadow') + (1 | site)"
    status, out, _ = execute(
        "check", "config.yaml", "--set", formula, "--set", "priors.detection_coef=normal(0, 2)"
    )
    assert status == 0
    for fact in (
        "80 sites",
        "8 missed visits",
        "elevation: number, from 321 to 1793",
        'factor of 2 levels (meadow, forest), baseline "meadow"',
        "site: random term of 80 levels",
        "detection_coef[wind] ~ normal(0, 2)",
        "abundance_sd[site] ~ half_normal(1)",
    ):
        assert fact in out


def test_check_reports_every_problem_at_once_and_invents_none(execute, tmp_path):
    execute("init", "nmixture")
    with (tmp_path / "counts.csv").open("a") as file:
        file.write("P01,4,3?,1\nP01,5,-1,1\nP02,1,0,1\nP99,1,0,1\nP03,4,0,\n")
    edit(
        tmp_path / "config.yaml",
        ("+ habitat", "+ habitta"),
        ("draws: 1000", "draws: many"),
        ("# priors:", "priors:\n  abundance_coef: normal(0)\n  dispersion: fixed(1)\n#"),
    )
    status, out, err = execute("check", "config.yaml")
    expected = ["sampling.draws", "priors.abundance_coef", '"3?"', '"-1"', 'site "P02", visit "1"', '"P99"']
    expected += ['"habitta"', 'line 246, column "wind"', "priors.dispersion"]
    assert (status, out) == (2, "")
    found = [[part for part in expected if part in line] for line in err.splitlines()]
    assert sorted(found) == sorted([part] for part in expected)


def test_check_reports_the_config_and_each_table_that_cannot_be_read(execute, tmp_path):
    execute("init", "nmixture")
    edit(
        tmp_path / "config.yaml", ("~ wind", "~ wind +"), ("sites.csv", "plots.csv"), ("options:", "option:")
    )
    edit(tmp_path / "counts.csv", ("visit", "round"))
    err = execute("check", "config.yaml")[2]
    for part in (
        'Did you mean "options"',
        "a term is missing",
        '"visit" is missing',
        "plots.csv: cannot read",
    ):
        assert part in err


def test_check_compiles_nothing_and_imports_little(tmp_path):
    program = (
        "import sys; from mcmc_engine import cli; status = cli.execute(['check', sys.argv[1]]);"
        "sys.exit(status or ' '.join({'formulaic', 'openpyxl', 'scipy.stats', 'xarray'} & "
        "set(sys.modules)) or 0)"
    )
    words = [sys.executable, "-c", program, EXAMPLES / "nmixture/config.yaml"]
    result = subprocess.run(
        words, env=environment(MCMC_ENGINE_CACHE=tmp_path), capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (0, "")
    assert not list(tmp_path.iterdir())


def test_the_published_schema_is_current():
    """To renew it: mcmc-engine schema > docs/config.schema.json"""
    assert json.loads(command("schema").stdout) == json.loads((ROOT / "docs/config.schema.json").read_text())


def test_the_schema_knows_each_models_keys():
    schema = config_schema(map(find_model, built_in_names()))
    keys = next(part["then"]["properties"] for part in schema["allOf"] if "'nmixture'" in str(part["if"]))
    assert keys["data"]["required"] == ["counts"] and "visits" in keys["data"]["properties"]
    assert list(keys["formulas"]["properties"]) == list(find_model("nmixture").formulas)
    assert "NB" in str(keys["options"]["properties"]["mixture"])
    assert schema["properties"]["sampling"]["properties"]["chains"]["maximum"] == 256
