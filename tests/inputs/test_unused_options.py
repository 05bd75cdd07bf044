"""No option is accepted and then ignored in silence."""

import pandas as pd
import pytest
from support import EXAMPLES, model_of

from mcmc_engine import toolkit
from mcmc_engine.errors import InputError


def unused(example, settings):
    notes = model_of(EXAMPLES / example, settings).study.notes
    return [note for note in notes if getattr(note, "code", "") == "option_unused"]


@pytest.mark.parametrize(
    ("example", "option", "value"),
    [
        ("cjs/multistate.yaml", "age_classes", [0, 1, 3]),
        ("cjs/config.yaml", "since_marking_classes", [0, 2]),
        ("cjs/multistate.yaml", "covariates", ["mass"]),
        ("integrated/config.yaml", "group_ages", [0, 1]),
        ("integrated/life_cycle.yaml", "density_reference", 50),
        ("known_fate_nmixture/config.yaml", "covariates", ["mass"]),
        ("spatiotemporal/config.yaml", "dispersal_radius", 3),
        ("spatiotemporal/config.yaml", "knot_slope_precision", 3),
    ],
)
def test_an_option_that_plays_no_part_is_named(example, option, value):
    assert not unused(example, {})
    (note,) = unused(example, {f"options.{option}": value})
    assert f"options.{option} plays no part" in note


def test_an_option_that_is_read_is_not():
    classes = {"options.since_marking_classes": [0, 2], "formulas.survival": "~ since_marking_class"}
    assert not unused("cjs/multistate.yaml", classes)
    assert not unused("spatiotemporal/process_convolution.yaml", {"options.knot_slope_precision": 3})


@pytest.mark.parametrize("mixture", ["poisson", "negative_binomial"])
def test_neither_spatiotemporal_sampler_takes_units(mixture):
    settings = {"options.units": {"area": "km2"}, "options.mixture": mixture}
    with pytest.raises(InputError, match=r"options\.units"):
        model_of(EXAMPLES / "spatiotemporal/config.yaml", settings)


def test_the_spatiotemporal_model_takes_no_stage_of_ones_own():
    with pytest.raises(ValueError, match="takes no protocol"):
        toolkit.with_protocol("spatiotemporal", "mine", toolkit.Stage)


def test_a_minimum_of_no_young_is_not_taken_for_a_failed_nest():
    nests = pd.DataFrame({"year": [1, 1, 2, 2], "young": [3, 0, 0, 2], "partial": [1, 0, 1, 0]})
    config = {
        "model": "integrated",
        "data": {"productivity": nests},
        "formulas": {"nest_success": "~ 1"},
        "options": {"minimum_broods": "partial"},
    }
    with pytest.raises(InputError, match="does not say whether the nest succeeded"):
        model_of(config)
    nests["young"] = [3, 0, None, 2]
    assert "Nest success: 2 of 3" in " ".join(model_of(config).describe())
