"""Every shipped example builds the same model from untidy, shuffled, wide or dated tables."""

import numpy as np
import pandas as pd
import pytest
from support import EXAMPLES, model_of

from mcmc_engine.inputs.table import PERIOD_KEYS
from mcmc_engine.models.loading import load_config

CONFIGS = sorted(EXAMPLES.glob("*/*.yaml"))
WITH_COUNTS = [
    path for path in CONFIGS if "count" in getattr(load_config(path).tables.get("counts"), "columns", ())
]


def each(configs):
    return pytest.mark.parametrize("config", configs, ids=lambda path: f"{path.parent.name}/{path.stem}")


def tables_of(config):
    paths = {name: entry for name, entry in load_config(config).data.items() if str(entry).endswith(".csv")}
    return {
        name: pd.read_csv(config.parent / path, dtype=str, keep_default_na=False)
        for name, path in paths.items()
    }


def assert_same_model(ours, theirs):
    assert [(v.name, v.shape) for v in ours.variables] == [(v.name, v.shape) for v in theirs.variables]
    for one, other in zip(ours.observed, theirs.observed, strict=True):
        np.testing.assert_array_equal(one.values, other.values)
    for name, rate in ours.parameters.rates.items():
        np.testing.assert_array_equal(rate.design.matrix, theirs.parameters.rates[name].design.matrix)
    assert ours.parameters.prior_texts() == theirs.parameters.prior_texts()


@each(CONFIGS)
def test_shuffled_tables_from_a_european_spreadsheet(config, tmp_path):
    settings = {}
    for name, table in tables_of(config).items():
        table = (
            table.sample(frac=1, random_state=1)
            .replace(r"^(-?\d+)\.(\d+)$", r"\1,\2", regex=True)
            .replace("", "NA")
        )
        text = table.rename(columns=lambda heading: f" {heading.upper()}").to_csv(sep=";", index=False)
        (tmp_path / name).write_text(f"Field data\n\n{text};;\n", encoding="utf-16")
        settings[f"data.{name}"] = {"path": tmp_path / name, "decimal": "comma"}
    assert_same_model(model_of(config, settings), model_of(config))


@each(WITH_COUNTS)
def test_wide_counts(config):
    long = tables_of(config)["counts"]
    keys = [key for key in ("site", "cell", *PERIOD_KEYS, "visit") if key in long]
    if len(keys) < 2:
        pytest.skip("there is one count a year")
    wide = long.pivot(index=keys[0], columns=keys[1:])
    entry = {"path": wide, "visits_per_period": None if "visit" in keys else 1}
    assert_same_model(model_of(config, {"data.counts": entry}), model_of(config))


@each(WITH_COUNTS)
def test_dates_as_visits_or_times(config):
    tables = tables_of(config)
    key = next((key for key in ("visit", "time") if key in tables["counts"]), None)
    if key is None:
        pytest.skip("the counts have neither")
    for table in tables.values():
        if key in table:
            dates = pd.Timestamp("2019-05-28") + pd.to_timedelta(2 * table[key].astype(int), "D")
            table[key] = dates.dt.strftime("%d/%m/%Y")
    assert_same_model(
        model_of(config, {f"data.{name}": table for name, table in tables.items()}), model_of(config)
    )
