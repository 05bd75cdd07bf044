from pathlib import Path

import numpy as np
import pytest

from mcmc_engine import InputError
from mcmc_engine.inputs.document import parse_yaml
from mcmc_engine.models.loading import load_config

START = "model: nmixture\ndata:\n  counts: counts.csv\n"
BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{k}: &a{k} [{', '.join([f'*a{k - 1}'] * 9)}]\n" for k in range(1, 10)
)


@pytest.fixture
def load(tmp_path):
    def load(text, settings=None, encoding="utf-8"):
        (tmp_path / "birds.yaml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "birds.yaml", settings)

    return load


def test_defaults_and_paths_beside_the_config(load, tmp_path):
    config = load(START + "formulas:\noptions:\n")
    assert (config.sampling.chains, config.options.mixture, config.output) == (
        4,
        "poisson",
        tmp_path / "birds.h5",
    )
    assert not config.seed_given and load(START + "sampling: {seed: 0}").seed_given


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_may_be_saved_on_windows(load, encoding):
    assert (
        load((START + "output: forêt.h5\n").replace("\n", "\r\n"), encoding=encoding).output.name
        == "forêt.h5"
    )


def test_a_config_may_be_typed_with_tabs_or_pasted_from_a_document(load):
    assert load(START.replace("  ", "\t")).data == {"counts": "counts.csv"}
    assert load(START.replace(" ", "\xa0").replace("counts.csv", "“counts.csv”")).data == {
        "counts": "counts.csv"
    }


def test_values_are_read_as_people_mean_them():
    text = "[1e-3, NO, 0101, 1_000, 2019-05-01, ~ 1, ~, '3', True, 1:30]"
    assert parse_yaml(text, "")[0] == [
        0.001,
        "NO",
        "0101",
        1000,
        "2019-05-01",
        "~ 1",
        None,
        "3",
        True,
        "1:30",
    ]


def test_priors_and_formulas_that_brackets_cut_are_joined_again():
    text = "a: [normal(0, 1), student_t(3, 0, 2.5)]\nb: {x: normal(0, 1), y: ~ poly(x, 2) + z}"
    assert parse_yaml(text, "")[0] == {
        "a": ["normal(0, 1)", "student_t(3, 0, 2.5)"],
        "b": {"x": "normal(0, 1)", "y": "~ poly(x, 2) + z"},
    }


def test_anchors_and_merges():
    assert parse_yaml("a: &a {x: 1, y: 2}\nb: {y: 3, <<: *a}", "")[0]["b"] == {"x": 1, "y": 3}


def test_settings_override_without_changing_the_callers_dict():
    given = {"model": "nmixture", "data": {"counts": Path("a.csv")}, "options": {"mixture": "NB"}}
    config = load_config(given, {"sampling.draws": np.int64(7), "data.counts.where.species": "Wren"})
    assert (config.sampling.draws, config.options.mixture) == (7, "negative_binomial")
    assert config.data == {"counts": {"path": "a.csv", "where": {"species": "Wren"}}}
    assert given["data"] == {"counts": Path("a.csv")} and "sampling" not in given


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "this is not a config"),
        ("site,visit,count\n1,1,0", "this is not a config"),
        ("model: nmixtur", 'line 1, model: there is no model "nmixtur". Did you mean "nmixture"'),
        ("model: nmixture", 'needs the table "counts"'),
        (START + "  site: s.csv", 'line 4, data.site: nmixture takes no such table. Did you mean "sites"'),
        (START + "prior: {}", 'line 4, prior: there is no such key. Did you mean "priors"'),
        (START + "draws: 10", 'line 4, draws: .* under "sampling"'),
        (START + "model: nmixture", 'line 4: "model" is given twice'),
        (START + "sampling: [4", "line 4: this is not valid YAML"),
        (START + "sampling:\n  draws:10", "line 4, sampling: this must hold keys"),
        (START + "sampling:\n  draws: 1e12", r"line 5, sampling.draws: 1e\+12 will not do.* <= 100000000"),
        (START + "sampling: {draws: 2.5}", "must be a whole number"),
        (START + "sampling: {draws: true}", "must be a whole number"),
        (START + "sampling: {draws: 1,000}", "without a comma"),
        (START + "sampling: {sampler: nut}", 'Did you mean "nuts"'),
        (START + "formulas: {detection: 1}", 'formulas.detection: a formula starts with "~"'),
        (START + "formulas: {p: ~ 1}", "no such rate. Choose from: abundance, detection"),
        (START + "output: [a]", "must be a file name"),
        (START + "output: !!python/object/apply:os.getcwd []", "must be a file name"),
        pytest.param(BOMB, "50,000 values", id="alias bomb"),
        ("a: &a [*a]", "12 levels"),
        pytest.param("a: " + "[" * 100_000, "12 levels", id="deep"),
        pytest.param("a: " + "x" * 200_000, "200,000 characters", id="long"),
    ],
)
def test_a_bad_config_names_the_line_and_the_cure(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_a_dict_has_the_same_limits():
    bomb = [0] * 9
    for _ in range(9):
        bomb = [bomb] * 9
    with pytest.raises(InputError, match="50,000 values"):
        load_config({"model": bomb})
