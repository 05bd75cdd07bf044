"""Each flag or command that a message proposes is taken from it, and then the command succeeds."""

import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
from advice_cases import table_of, taken
from advice_guard import got_a_fit
from field_files import point_counts
from support import EXAMPLES

from mcmc_engine.cli import execute

SHORT = "--set sampling.chains=1 --set sampling.warmup=100 --set sampling.draws=100 --set sampling.seed=1"
CONFIGS = {
    "birds": "model: nmixture\ndata: {counts: counts.csv}\nformulas: {abundance: ~ x + (1 | route)}",
    "plain": "model: nmixture\ndata: {counts: counts.csv}\nformulas: {abundance: ~ x}",
    "sites": "model: nmixture\ndata: {counts: counts.csv}\nformulas: {abundance: ~ (1 | site)}",
    "sized": "model: nmixture\ndata: {counts: sized.csv}\nformulas: {abundance: ~ x}",
    "owls": "model: integrated\ndata: {counts: owls.csv, productivity: broods.csv, years: years.csv}\n"
    "formulas: {productivity: ~ frost}",
}


def write_tables(folder):
    counts = point_counts(12, 2, [1, 2]).assign(
        x=np.repeat(np.arange(12), 4) / 12, route=np.repeat([1, 2, 3], 16)
    )
    cells = pd.DataFrame(
        {"x": np.arange(9) // 3 / 4, "y": np.arange(9) % 3 / 4, "area": 2, "region": list("nnnsssnns")}
    )
    years = pd.DataFrame({"year": range(2001, 2007)})
    tables = {
        "counts": counts,
        "sized": counts.assign(area=1),
        "cells": cells,
        "twice": pd.concat([cells.assign(year=1), cells.assign(year=2)]),
        "routes": cells.assign(route=1),
        "many": pd.DataFrame({"x": 0.5, "a": np.arange(600), "b": np.arange(600), "y": np.arange(600)}),
        "owls": years.assign(count=[12, 15, 11, 14, 16, 13]),
        "broods": years.assign(broods=10, young=[14, 18, 12, 20, 16, 15]),
        "years": years.assign(frost=[0, 1, 0.5, -1, 0, 2]),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    for name, text in CONFIGS.items():
        (folder / f"{name}.yaml").write_text(text)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """A folder with the tables, the configs and four short runs."""
    folder = tmp_path_factory.mktemp("runs")
    write_tables(folder)
    for name in ("birds", "plain", "sites", "owls"):
        assert execute(["run", str(folder / f"{name}.yaml"), "-q", *SHORT.split()]) == 0
    return folder


@pytest.fixture
def command(runs, tmp_path, monkeypatch, capsys):
    """Runs a command line in a copy of that folder, and gives its status and all that it said, unwrapped."""
    monkeypatch.chdir(shutil.copytree(runs, tmp_path / "copy"))

    def run(line):
        status = execute(shlex.split(line.replace("SHORT", SHORT)))
        return status, " ".join(" ".join(capsys.readouterr()).split())

    return run


def follow(command, first, pattern, *then):
    """The pattern's groups fill the commands that follow. The last of them no longer has the message."""
    match = taken(pattern, command(first)[1])
    for line in then:
        status, said = command(line.format(*match.groups()))
        assert status == 0, said
    assert match[0] not in said
    got_a_fit()


TOTAL = "predict birds.h5 routes.csv --total"
STEPS = {
    "run exists": ("run plain.yaml", r"replace it with (--\w+)", "run plain.yaml SHORT {}"),
    "run exists, so resume": (
        "run plain.yaml",
        r"Continue it with `mcmc-engine (\w+)`",
        "{} plain.h5 --draws 110",
    ),
    "output exists": (
        "predict plain.h5 cells.csv -o many.csv",
        r"replace it with (--\w+)",
        "predict plain.h5 cells.csv -o many.csv {}",
    ),
    "few draws": (
        "run plain.yaml -o few.h5 SHORT --set sampling.draws=3",
        r"too few draws to judge. Run longer: mcmc-engine (resume \S+ --draws \d+)",
        "{}",
    ),
    "few effective draws": (
        "summary plain.h5",
        r"Run longer: mcmc-engine (resume \S+ --draws \d+)\. If",
        "{}",
    ),
    "a rate with a total": (f"{TOTAL} --rate abundance", "Leave out --rate", TOTAL),
    "regions without a total": (
        "predict birds.h5 routes.csv --by region",
        r"Add (--\w+)",
        "predict birds.h5 routes.csv --by region {}",
    ),
    "regions without cells": (
        "report plain.h5 --by region",
        r"Name it with (--\w+)",
        "report plain.h5 --by region {} cells.csv",
    ),
    "effects of routes": (
        "predict birds.h5 cells.csv --total",
        r"effects with (--\w+ \w+)",
        "predict birds.h5 cells.csv --total {}",
    ),
    "effects at zero": (f"{TOTAL} --random zero", "Leave out --random zero", TOTAL),
    "too many totals": (
        "predict plain.h5 many.csv --total --by a --by b",
        r"or use (--\w+) for the single",
        "predict plain.h5 many.csv {} map.csv",
    ),
    "cells that repeat": (
        "predict plain.h5 twice.csv --total",
        r"part them with (--\w+)",
        "predict plain.h5 twice.csv --total {} year",
    ),
    "no coordinate system": (
        "predict plain.h5 cells.csv --map a.tif",
        r"x and y with (--\w+)",
        "predict plain.h5 cells.csv --map b.tif {} EPSG:32633",
    ),
    "areas": (
        "predict plain.h5 cells.csv --total",
        r"fit again with (\S+) in the formula",
        "run sized.yaml SHORT --set 'formulas.abundance=~ x + {}'",
        "predict sized.h5 cells.csv --total",
    ),
    "no axis": (
        "derive plain.h5 abundance_coef --trend",
        r"with (--along): (\w+)",
        "derive plain.h5 abundance_coef {} {} --between Intercept x",
    ),
    "no percentage": (
        "derive birds.h5 abundance_effects --trend --along abundance_level",
        r"Use (--\w+) alone",
        "derive birds.h5 abundance_effects {} route[1] route[2]",
    ),
    "true values": (
        "simulate plain.yaml --seed 1",
        r"To choose them, use (--\w+)",
        "simulate plain.yaml -o again {0} 'abundance_coef=[1, 0]' {0} detection_coef=0",
        "run again/config.yaml SHORT",
    ),
    "settings for a run": (
        "simulate plain.h5 --set options.mixture=negative_binomial",
        r"this run as (--\w+)",
        "simulate plain.yaml --set options.mixture=negative_binomial {} plain.h5",
    ),
    "predictions of mle": (
        "mle plain.yaml -o rates.csv",
        r"give (--\w+) too",
        "mle plain.yaml -o rates.csv {} cells.csv",
    ),
    "new places": (
        "compare sites.h5 plain.h5",
        r"Cross-validate with (--folds) \d",
        "compare sites.h5 plain.h5 {} 2",
    ),
}


@table_of("steps", STEPS)
def test_a_proposed_flag_or_command(steps, command):
    follow(command, *steps)


def test_a_folder_that_is_there(command):
    command("init nmixture new")
    follow(
        command, "init nmixture new", r"or add (--\w+)", "init nmixture new {}", "run new/config.yaml SHORT"
    )


def test_a_batch_that_has_changed(command):
    command("batch plain.yaml -o all --threads 1 SHORT")
    changed = "batch plain.yaml -o all --threads 1 SHORT --set sampling.seed=2"
    follow(command, changed, r"afresh with (--\w+)", f"{changed} {{}}")


def test_every_draw_of_a_map(command):
    config = EXAMPLES / "spatiotemporal/config.yaml"
    command(f"run '{config}' -o a.h5 SHORT")
    follow(
        command,
        "derive a.h5 abundance --by region",
        r"fit again with (--set \S+=1)",
        f"run '{config}' -o b.h5 SHORT {{}}",
        "derive b.h5 abundance --by region",
    )


def test_points_in_another_system(command):
    rasterio = pytest.importorskip("rasterio")
    layout = {"width": 2, "height": 2, "count": 1, "dtype": "float32", "crs": "EPSG:4326"}
    with rasterio.open("cover.tif", "w", transform=rasterio.Affine(5, 0, 10, 0, -5, 55), **layout) as raster:
        raster.write(np.full((1, 2, 2), 0.5, "float32"))
    pd.DataFrame({"x": [500_000, 500_100], "y": 5_500_000}).to_csv("places.csv", index=False)
    asked = "predict plain.h5 places.csv --raster cover=cover.tif"
    follow(command, asked, r"crs: (EPSG:\d+) \(on the command line, (--\w+)", f"{asked} {{1}} {{0}}")


def scenarios(text):
    with open("actions.yaml", "w") as file:
        file.write(text)
    return "scenarios owls.h5 actions.yaml"


def test_scenarios(command):
    covariates = taken('as in "(covariates: .*?)"', command(scenarios("years: 3"))[1])[1]
    taken('Write each as "key: value"', command(scenarios("years 3"))[1])
    assert command(scenarios(f"years: 3\n{covariates}"))[0] == 0
    halved = f"{covariates}\nscenarios: {{poor: {{rates: {{productivity: {{WAY: 0.5}}}}}}}}"
    way = taken(r'no odds. Use "(\w+)"', command(scenarios(halved.replace("WAY", "odds")))[1])[1]
    assert command(scenarios(halved.replace("WAY", way)))[0] == 0
    calmer = scenarios(f"{covariates}\nscenarios: {{calm: {{rates: {{productivity: {{variance: 0.5}}}}}}}}")
    refit = "run owls.yaml --overwrite SHORT --set 'formulas.productivity=~ frost + {}'"
    follow(command, calmer, r"Add (\(.*?\)) to its formula", refit, calmer)


def test_too_many_animals_to_simulate(command):
    simulate = f"simulate '{EXAMPLES}/distance/flat_file.yaml' --seed 1"
    vague = f"{simulate} --set 'priors.abundance_coef=normal(14, 0.1)'"
    follow(
        command,
        vague,
        r"Give (abundance_coef) a value",
        f"{vague} --value {{}}=0",
        "run simulated/config.yaml SHORT --set 'priors.abundance_coef=normal(0, 3)'",
    )
