"""Small simulated field tables, and ways to see how a model read them. Nothing here compiles."""

import re

import numpy as np
import pandas as pd
import pytest
from ruamel.yaml import YAML
from support import model_of

from mcmc_engine import InputError


def point_counts(sites=24, visits=3, periods=None):
    """A long table. Site 1 has a zero."""
    rng = np.random.default_rng(5)
    keys = {"site": [f"P{site:02}" for site in range(1, sites + 1)], "period": periods or [1]}
    table = pd.MultiIndex.from_product([*keys.values(), range(1, visits + 1)], names=[*keys, "visit"])
    table = table.to_frame(index=False)
    table["count"] = rng.binomial(np.repeat(rng.poisson(4, len(table) // visits), visits), 0.5)
    table.loc[0, "count"] = 0
    table["wind"] = rng.integers(0, 6, len(table))
    return table if periods else table.drop(columns="period")


def wide_counts(stem="visit"):
    table = point_counts().pivot(index="site", columns="visit", values="count")
    return table.rename(columns=lambda visit: f"{stem}{visit}").reset_index()


def sightings(animals=60, occasions=6):
    """(animals, occasions) of 0 and 1, with a capture in each row."""
    rng = np.random.default_rng(6)
    seen = rng.binomial(1, 0.4, (animals, occasions))
    seen[np.arange(animals), rng.integers(0, occasions, animals)] = 1
    return seen


def history_texts(seen):
    return ["".join(map(str, row)) for row in seen]


def config_of(counts, model="nmixture", **formulas):
    return {"model": model, "data": {"counts": counts}, "formulas": formulas}


def codes(model):
    return [caution.code for caution in model.study.cautions]


def warning(model, code):
    (found,) = [caution for caution in model.study.cautions if caution.code == code]
    return found


def refusal(config):
    with pytest.raises(InputError) as caught:
        model_of(config)
    return str(caught.value)


def design(model, rate):
    return model.parameters.rates[rate].design


def counts_read(model):
    """Each count by its keys."""
    table = model.study.tables["counts"]
    keys = [table[key].cells() for key in ("site", "period", "visit") if key in table]
    return dict(zip(zip(*keys), table["count"].cells()))


def advice(message, key):
    """What a message tells the user to write for this key, in quotes, as YAML reads it."""
    match = re.search(rf'"({key}: .*?)"(?=[ .,;]|$)', message)
    assert match, message
    return YAML(typ="safe").load(match[1])


def following(config, message, key, table="counts"):
    """The config with the message's advice added to a table's entry."""
    entry = config["data"][table]
    entry = dict(entry) if isinstance(entry, dict) else {"path": entry}
    for name, value in advice(message, key).items():
        entry[name] = entry.get(name, {}) | value if isinstance(value, dict) else value
    return config | {"data": config["data"] | {table: entry}}
