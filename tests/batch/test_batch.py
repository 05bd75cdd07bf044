"""Batches on this machine: what is fitted, what is skipped, and what a failure costs."""

import csv
import io
import os
import shutil
import signal
import subprocess

import numpy as np
import pandas as pd
import pytest
from batch.scheme import Fragile, Late, assert_same_runs, slow_settings, wait_for_half_done_run, write_scheme
from numba.core import event
from store_fixtures import FIXTURES, SHORT
from support import COMMAND, EXAMPLES, environment

import mcmc_engine
from mcmc_engine import InputError, cli, run_batch
from mcmc_engine.batch import local
from mcmc_engine.models import registry as models


def by_species(config, folder=None, **keywords):
    return run_batch(config, folder, **{"by": "species", "threads": 1, **keywords})


def statuses(table, key="species"):
    return dict(zip(table[key], table["status"]))


def add_records(folder, *lines):
    with open(folder / "counts.csv", "a") as file:
        file.writelines(f"{line}\n" for line in lines)


def test_a_species_gets_the_fit_that_its_counts_with_their_zeros_would(tmp_path):
    config, counts = write_scheme(tmp_path)
    table = by_species(config)
    assert list(table["species"].unique()) == ["Owl", "Robin", "Wren"]
    rows, own = table[table["species"] == "Robin"], counts[counts["species"] == "Robin"]
    assert (own["count"] == 0).any()
    sampling = {"chains": 2, "warmup": 200, "draws": 600, "seed": rows["seed"].iloc[0]}
    alone = {"model": "nmixture", "data": {"counts": own}, "sampling": sampling}
    summary = mcmc_engine.run(alone, tmp_path / "alone.h5", quiet=True).summary()
    np.testing.assert_array_equal(rows[summary.columns], summary)
    assert list(rows["variable"]) == list(summary.index)
    assert table["seed"].nunique() == 3
    saved = pd.read_csv(tmp_path / "birds-batch/summary.csv")
    np.testing.assert_allclose(saved["mean"], table["mean"])
    assert all((tmp_path / "birds-batch" / name).exists() for name in saved["file"])


@pytest.mark.parametrize("start_method", sorted({local.START_METHOD, "spawn"}))
def test_results_do_not_depend_on_the_workers(tmp_path, monkeypatch, start_method):
    monkeypatch.setattr(local, "START_METHOD", start_method)
    monkeypatch.setattr(models, "_registered", {"fragile": Fragile})
    config, _ = write_scheme(tmp_path, model="fragile")
    one, two = (by_species(config, tmp_path / str(threads), threads=threads) for threads in (1, 2))
    pd.testing.assert_frame_equal(one.drop(columns="message"), two.drop(columns="message"))
    assert_same_runs(tmp_path / "1", tmp_path / "2")


@pytest.mark.skipif(local.START_METHOD != "fork", reason="the workers must inherit the listener")
def test_what_only_the_workers_need_is_compiled_once(tmp_path, monkeypatch):
    class Tally(event.Listener):
        def on_start(self, compilation):
            with open(tmp_path / "compiled", "a") as file:
                print(compilation.data["dispatcher"].py_func.__name__, os.getpid(), file=file)

        def on_end(self, compilation):
            pass

    monkeypatch.setattr(models, "_registered", {"late": Late})
    by_species(write_scheme(tmp_path)[0], tmp_path / "warm")
    monkeypatch.setenv("MCMC_ENGINE_CACHE", str(tmp_path / "cache"))
    with event.install_listener("numba:compile", Tally()):
        by_species(write_scheme(tmp_path, model="late")[0], threads=2)
    compiled = [line.split() for line in (tmp_path / "compiled").read_text().splitlines()]
    (process,) = [int(process) for name, process in compiled if name == "needed_late"]
    assert process != os.getpid()


@pytest.mark.parametrize("seed", ["seed: 1", "seed: null"])
def test_running_again_fits_only_what_is_new(tmp_path, capsys, seed):
    sampling = f"{{chains: 1, warmup: 100, draws: 100, {seed}}}"
    first = by_species(write_scheme(tmp_path, ["Wren", "Robin"], sampling)[0])
    written = {path: path.stat().st_mtime_ns for path in (tmp_path / "birds-batch").glob("*.h5")}
    second = by_species(write_scheme(tmp_path, ["Avocet", "Wren", "Robin"], sampling)[0])
    assert "2 already done, 1 fitted" in capsys.readouterr().err
    assert len(written) == 2 and written == {path: path.stat().st_mtime_ns for path in written}
    pd.testing.assert_frame_equal(second[second["species"] != "Avocet"].reset_index(drop=True), first)


def test_a_batch_of_an_earlier_release_goes_on(tmp_path):
    shutil.copy(FIXTURES / "format_1/nmixture.h5", tmp_path / "config.h5")
    config = EXAMPLES / "nmixture/config.yaml"
    assert list(run_batch(config, tmp_path, settings=SHORT).attrs["statuses"]) == ["not converged"]
    changed = run_batch(config, tmp_path, settings=SHORT | {"options.mixture": "negative_binomial"})
    assert "other settings under options" in changed["message"][0]


def test_more_draws_lengthen_the_runs(tmp_path, capsys):
    config, _ = write_scheme(tmp_path, ["Wren", "Owl"])
    by_species(config, tmp_path / "grown", settings={"sampling.draws": 50})
    by_species(config, tmp_path / "grown")
    assert "2 resumed" in capsys.readouterr().err
    by_species(config, tmp_path / "whole")
    by_species(config, tmp_path / "grown", settings={"sampling.draws": 50})
    assert_same_runs(tmp_path / "grown", tmp_path / "whole")


def test_a_stale_or_damaged_run_is_neither_reported_nor_replaced_unasked(tmp_path):
    config, _ = write_scheme(tmp_path)
    by_species(config)
    changed = by_species(config, settings={"priors.detection_coef": "normal(0, 1)"})
    assert changed["mean"].isna().all() and changed["message"].str.contains("under priors").all()

    counts = pd.read_csv(tmp_path / "counts.csv")
    counts.loc[0, "count"] += 1
    counts.to_csv(tmp_path / "counts.csv", index=False)
    (tmp_path / "birds-batch/birds-Owl.h5").write_text("not a run")
    messages = by_species(config).query("status == 'bad input'").set_index("species")["message"]
    assert list(messages.index) == ["Owl", "Wren"]
    assert "other data" in messages["Wren"] and "delete the file" in messages["Owl"]
    assert (tmp_path / "birds-batch/birds-Owl.h5").read_text() == "not a run"
    assert by_species(config, overwrite=True)["mean"].notna().all()


def test_bad_species_do_not_stop_the_rest(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(models, "_registered", {"fragile": Fragile})
    config, _ = write_scheme(tmp_path, ["Avocet", "Wren"], model="fragile")
    add_records(tmp_path, "1,1,Bug,77", "1,1,Crash,99", "1,1,Typo,3?", "nowhere,1,Stray,1")
    assert cli.execute(["batch", str(config), "--by", "species", "--threads", "2", "-q"]) == 1
    table = pd.read_csv(tmp_path / "birds-batch/summary.csv")
    assert list(table.dropna(subset="mean")["species"].unique()) == ["Avocet", "Wren"]
    failures = table[table["mean"].isna()]
    assert statuses(failures) == {
        "Bug": "failed",
        "Crash": "failed",
        "Stray": "bad input",
        "Typo": "bad input",
    }
    errors = capsys.readouterr().err
    assert all(text in errors for text in ("a bug in the model", "died", '"3?" is not a whole number'))
    assert "Traceback" not in errors


def test_many_configs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("north", "south"):
        (tmp_path / name).mkdir()
        write_scheme(tmp_path / name, [name])
    (tmp_path / "broken.yaml").write_text("model: nothing")
    assert (
        cli.execute(["batch", "north/birds.yaml", "south/birds.yaml", "broken.yaml", "--threads", "1"]) == 2
    )
    assert "south/birds" in capsys.readouterr().out
    table = pd.read_csv("batch/summary.csv")
    assert list(table["config"].unique()) == ["north/birds", "south/birds", "broken"]
    assert statuses(table, "config")["broken"] == "bad input"
    alone = mcmc_engine.run("south/birds.yaml", quiet=True).summary()
    np.testing.assert_allclose(table[table["config"] == "south/birds"]["mean"], alone["mean"])


def test_labels_stay_text_and_never_choose_a_path(tmp_path):
    labels = ["=1+1", "../up", "007", "7", "owl", "Owl", "a b", "a/b", "Grünfink", "鷦" * 200]
    config, _ = write_scheme(tmp_path, labels, "{chains: 1, warmup: 20, draws: 10, seed: 1}")
    table = by_species(config, tmp_path / "deep/out")
    assert set(table["species"]) == set(labels) and table["mean"].notna().all()
    runs = list(tmp_path.rglob("*.h5"))
    assert {path.parent for path in runs} == {tmp_path / "deep/out"}
    assert len({path.name.casefold() for path in runs}) == len(labels)
    saved = csv.DictReader(io.StringIO((tmp_path / "deep/out/summary.csv").read_text(encoding="utf-8-sig")))
    assert {row["species"] for row in saved} == {"'=1+1", *labels[1:]}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"by": "specis"}, 'Did you mean "species"'),
        ({"replicates": 0}, "will not do"),
        ({"values": {"abundance_coef": 1}}, "Ask for replicates"),
        ({"threads": 0}, "1 or more"),
        ({"output": "counts.csv"}, "cannot write to this folder"),
        ({"output": "."}, "not from a batch"),
        ({"configs": []}, "nothing to fit"),
        ({"configs": ["birds.yaml", "./birds.yaml"]}, "Two configs"),
        ({"configs": "absent.yaml"}, "cannot read this config"),
    ],
)
def test_bad_requests(tmp_path, monkeypatch, keywords, message):
    monkeypatch.chdir(tmp_path)
    write_scheme(tmp_path)
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(InputError, match=message):
        run_batch(**{"configs": "birds.yaml", "by": "species", **keywords})
    assert (tmp_path / "summary.csv").read_text() == "mine" and not list(tmp_path.rglob("*.h5"))


def test_a_stopped_batch_leaves_no_worker_and_goes_on_to_the_same_end(tmp_path, capsys):
    config, _ = write_scheme(tmp_path, ["Wren", "Owl"])
    settings = slow_settings(config)
    words = ["batch", config, "--by", "species", "--threads", "2", "-o", tmp_path / "stopped"]
    words += [f"--set={key}={value}" for key, value in settings.items()]
    with subprocess.Popen([*COMMAND, *words], env=environment(), start_new_session=True) as process:
        try:
            wait_for_half_done_run(tmp_path / "stopped")
        finally:
            process.send_signal(signal.SIGTERM)
    assert process.returncode == 130
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)
    by_species(config, tmp_path / "stopped", settings=settings)
    assert "resumed" in capsys.readouterr().err
    by_species(config, tmp_path / "whole", settings=settings)
    assert_same_runs(tmp_path / "stopped", tmp_path / "whole")
