"""No change to the code may move an example's log density or its gradient."""

import json

import pytest
from pin_densities import PINNED, evaluate, examples

STORED = json.loads(PINNED.read_text())


def test_every_example_is_pinned():
    assert set(examples()) == set(STORED), "pin the new ones: scripts/pin_densities.py"


@pytest.mark.parametrize("example", STORED)
def test_log_density_and_gradient(example):
    for found, pinned in zip(evaluate(example), STORED[example], strict=True):
        assert found["log_density"] == pytest.approx(pinned["log_density"], rel=1e-9)
        assert found["gradient"] == pytest.approx(pinned["gradient"], rel=1e-7, abs=1e-7)
