"""MARK files and multistate histories in the integrated model."""

import numpy as np
import pandas as pd
import pytest
from calibrations.captures import integrated_with_states
from support import EXAMPLES, model_of

import mcmc_engine
from mcmc_engine.errors import InputError
from mcmc_engine.inference.calibration import gradient_error, with_tables
from mcmc_engine.models.loading import build_model

TEXTS = ["AB0.0", "B0A.B", "0AA.B", "0B0.0", "A00.A", "00B.B", "0000A", "BA000"]
AGES = [0, 0, 1, 1, 0, 3, 0, 1]


def config(histories, formulas=None, **options):
    options = {"first_history_year": 2001, **options}
    return {
        "model": "integrated",
        "data": {"histories": histories},
        "formulas": formulas or {},
        "options": options,
    }


def at_fixed_values(model):
    draw = {name: np.cos(np.arange(p.variable.size) + len(name)) for name, p in model.parameters.all.items()}
    values = model.parameters.values_from(draw)
    return model.kernels(values).likelihood(values), values


def test_a_mark_file_is_read_as_its_table_is(tmp_path):
    (tmp_path / "a.inp").write_text("1100 3 1;\n1010 0 2;\n0111 2 -1;\n1000 9 4;\n")
    (tmp_path / "b.inp").write_text(
        "1100 3 0;\n1100 1 1;\n1010 2 1;\n0111 2 0;\n0111 -1 1;\n1000 9 0;\n1000 4 1;\n"
    )
    table = pd.read_csv(
        tmp_path / "b.inp",
        sep="[ ;]",
        engine="python",
        dtype=str,
        usecols=range(3),
        names=["history", "frequency", "age"],
    )
    expected = at_fixed_values(model_of(config(table)))[0]
    for path, options in (
        ("a.inp", {"groups": ["young", "old"], "group_ages": [0, 1]}),
        ("b.inp", {"covariates": ["age"]}),
    ):
        model = model_of(config(str(tmp_path / path), **options))
        height, values = at_fixed_values(model)
        assert height == pytest.approx(expected)
        again = build_model(with_tables(model.study, model.simulate(values, np.random.default_rng(1)).tables))
        assert again.units().weights.sum() == model.units().weights.sum() == 22
    with pytest.raises(InputError, match="how old an animal is"):
        model_of(config(str(tmp_path / "a.inp"), groups=["young", "old"]))


@pytest.mark.parametrize(
    "states",
    [
        {"states": ["A", "B"]},
        {"states": ["A", "U", "B"], "unobservable": ["U"], "impossible_moves": ["U->A"]},
    ],
)
def test_multistate_histories_have_the_likelihood_of_cjs(states):
    table = pd.DataFrame(
        {"history": TEXTS, "age": AGES, "sex": list("fmmffmfm"), "frequency": [1, 2, 3, 1, -2, 1, 1, 4]}
    )
    formulas = {"survival": "~ state + age + sex", "recapture": "~ state", "transition": "~ move + age"}
    model = model_of(config(table, formulas, **states))
    in_classes = {rate: text.replace("age", "age_class") for rate, text in formulas.items()}
    cjs = model_of({"model": "cjs", "data": {"histories": table}, "formulas": in_classes, "options": states})
    draw = {name: np.cos(np.arange(p.variable.size)) for name, p in cjs.parameters.all.items()}
    theirs = cjs.parameters.values_from(draw)
    for name, parameter in model.parameters.all.items():
        names = [
            entry.replace("age_class[1+]", "age[1]") for entry in cjs.parameters.all[name].variable.entries()
        ]
        assert parameter.variable.entries() == names
    values = model.parameters.values_from(draw)
    expected = cjs.kernels(theirs).likelihood(theirs)
    assert model.kernels(values).likelihood(values) == pytest.approx(expected)
    assert model.units().weights @ model.pointwise(values, {}) == pytest.approx(expected)
    assert ("transition_odds" in [variable.name for variable in model.variables]) == (
        len(states["states"]) > 2
    )


def test_a_life_cycle_reads_the_rates_of_the_states():
    model = model_of(integrated_with_states())
    assert gradient_error(model) < 1e-5
    moves = {str(pick) for pick in model.demography.cycle.picks if pick.rate == "transition"}
    assert len(moves) == 2


def test_a_state_with_two_ways_out_runs_to_a_forecast_and_a_report(tmp_path):
    study = integrated_with_states()
    study["options"] |= {"states": ["A", "B", "U"], "unobservable": ["U"], "forecast": 2}
    study["options"]["impossible_moves"] = ["U->A", "U->B", "A->U"]
    cycle, staying = study["options"]["life_cycle"], "survival[B] / (1 + transition[B->A] + transition[B->U])"
    cycle["moves"] = [
        {"from": "A", "to": "A", "chance": "survival[A] / (1 + transition[A->B])"},
        {"from": "A", "to": "B", "chance": "survival[A] * transition[A->B] / (1 + transition[A->B])"},
        {"from": "B", "to": "B", "chance": staying},
        {"from": "B", "to": "A", "chance": f"{staying} * transition[B->A]"},
    ]
    study["sampling"] = {"chains": 1, "warmup": 150, "draws": 60, "seed": 1}
    trace = mcmc_engine.run(study, tmp_path / "run.h5", quiet=True)
    assert "transition" not in trace and trace["abundance"].shape[-1] == 8
    coefficient = trace["transition_coef"].sel(transition_term="move[B→A]")
    np.testing.assert_allclose(trace["transition_odds"].sel(transition_year="2003, B→A"), np.exp(coefficient))
    trace.report(tmp_path / "report.html")


def test_letters_without_states_are_named():
    with pytest.raises(InputError, match="letters are states"):
        model_of(config(pd.DataFrame({"history": TEXTS, "age": AGES})))
    with pytest.raises(InputError, match="no table of histories"):
        model_of(EXAMPLES / "integrated/config.yaml", {"options.states": ["A", "B"]})
