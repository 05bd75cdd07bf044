"""Ways to draw advice from a model, and to follow it as its message words it."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytest
from advice_guard import follows, got_a_fit
from ruamel.yaml import YAML
from support import model_of

import mcmc_engine
from mcmc_engine import InputError
from mcmc_engine.analysis.goodness import Checks


def taken(pattern, said):
    """The match of the pattern in the first message that has one. The test then follows that message."""
    for message in str(said).splitlines():
        if match := re.search(pattern, message):
            follows(message)
            return match
    pytest.fail(f"{pattern} is not in:\n{said}")


@dataclass
class Advice:
    """The pattern finds the message. Its group is the value proposed for the key, and fills the template."""

    config: dict
    pattern: str
    key: str
    template: str = "{}"
    also: dict[str, Any] = field(default_factory=dict)  # what the message asks for in words

    def followed(self, message):
        match = taken(self.pattern, message)
        text = self.template.format(*match.groups())
        value = text if text.startswith("~") else YAML(typ="safe").load(text)
        config = self.config
        for key, each in {**self.also, self.key: value}.items():
            config = with_key(config, key, each)
        return config

    def holds_no_longer(self, said):
        assert not re.search(self.pattern, said), said


def with_key(config, key, value):
    """A copy with a dotted key set. A mapping is added to what is there, and None removes the key."""
    first, _, rest = key.partition(".")
    if not first:
        return config | value
    if rest:
        value = with_key(config.get(first, {}), rest, value)
    elif isinstance(value, dict):
        value = config.get(first, {}) | value
    return {name: each for name, each in (config | {first: value}).items() if each is not None}


def study(model, formulas=None, options=None, priors=None, **tables):
    data = {name: {"path": table} for name, table in tables.items()}
    sections = {"formulas": formulas or {}, "options": options or {}, "priors": priors or {}}
    return {"model": model, "data": data, **sections}


def remarks(model):
    return "\n".join([*model.study.cautions, *model.study.notes, *model.notes()])


def said_before_fitting(config):
    try:
        return remarks(model_of(config))
    except InputError as error:
        return str(error)


def table_of(name, advice):
    return pytest.mark.parametrize(name, advice.values(), ids=list(advice))


def short_run(config, path):
    sampling = {"chains": 1, "warmup": 100, "draws": 100, "seed": 1} | config.get("sampling", {})
    trace = mcmc_engine.run(config | {"sampling": sampling}, path, threads=1, quiet=True)
    not_finite = [name for name in trace.variables if not np.isfinite(trace[name].values).all()]
    assert set(not_finite) <= {"growth_rate"}, not_finite  # which a population of none does not have
    got_a_fit()
    return trace


def said_after_fitting(config, path):
    verdict = short_run(config, path).verdict()
    return "\n".join([*verdict.problems, *verdict.warnings, *verdict.notes])


def said_of_the_fit(config, path):
    return Checks(short_run(config, path)._posterior, 100).conclusion()
