"""Whole fits, against references, exact answers and simulated truth."""

import itertools
import runpy

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import EXAMPLES, ROOT, assert_matches_reference, model_of, needs_shared

import mcmc_engine
from mcmc_engine.inference.calibration import calibration_ranks, sample_in_memory, uniformity, with_tables
from mcmc_engine.inference.target import Target
from mcmc_engine.kernels.captures.draws import draw_binomial
from mcmc_engine.models.loading import build_model

FOLDER = EXAMPLES / "robust_design"
CONFIGS = runpy.run_path(str(ROOT / "scripts/calibrations/robust_design.py"))["CONFIGS"]


@needs_shared
@pytest.mark.parametrize("case", ["dolphins", "dolphins_first_capture", "dolphins_hierarchical"])
def test_reference(case, tmp_path):
    assert_matches_reference(case, tmp_path)


@pytest.mark.parametrize("study", ["eigenvector", "random recruitment", "one_step_back", "uniform entry"])
def test_calibration(study):
    assert uniformity(calibration_ranks(CONFIGS[study](), 40, warmup=200, spacing=3)).min() > 0.01


@pytest.mark.parametrize(
    ("count", "share"), [(1, 0.3), (9, 0.8), (63, 0.4), (500, 0.02), (200, 0.45), (9000, 0.9)]
)
def test_binomial(count, share):
    rng = np.random.default_rng(1)
    draws = np.array([draw_binomial(rng, float(count), 3 * share, 3 - 3 * share) for _ in range(6000)])
    spread = stats.binom.cdf(draws, count, share) - rng.random(draws.size) * stats.binom.pmf(
        draws, count, share
    )
    assert stats.kstest(spread, "uniform").pvalue > 0.005


def coupled_posterior(seen, logits, realised):
    """Every joint path of four animals, with φ = γ' = 0.9, ψ = 0.5, p* = 0.75: E[logit γ''], E[onsite]."""
    leave, stay = special.expit(logits), 0.9
    feasible = [
        p
        for p in itertools.product("ndfo", repeat=3)
        if not any(a + b in ("nd", "dn", "fn", "on", "df", "do") for a, b in zip(("n", *p), p))
    ]
    options = [[p for p in feasible if all(s == "o" for s, y in zip(p, history) if y)] for history in seen]
    mass, onsite = 0, 0
    for paths in itertools.product(*options):
        chance, before = stats.norm.pdf(logits, -1.5, 1), "nnnn"
        for t, now in enumerate(zip(*paths)):
            alive = before.count("o") + before.count("f")
            k = before.count("o") / alive if alive and realised else (1 - stay) / (1 - stay + leave)
            arrive = k * (1 - leave) + (1 - k) * (1 - stay)
            moves = {"nn": 0.5, "no": 0.5 * arrive, "nf": 0.5 * (1 - arrive), "dd": 1, "od": 0.1, "fd": 0.1}
            moves |= {"oo": 0.9 * (1 - leave), "of": 0.9 * leave, "fo": 0.9 * (1 - stay), "ff": 0.9 * stay}
            for a, b, history in zip(before, now, seen):
                chance = chance * moves[a + b] * (0.25 if b == "o" and not history[t] else 1)
            before = now
        mass, onsite = mass + chance, onsite + chance.sum() * (np.array(paths) == "o").sum(axis=0)
    return logits @ mass / mass.sum(), onsite / mass.sum()


def test_one_step_back_against_every_joint_path():
    seen, logits = [(1, 1, 0), (0, 1, 1), (0, 0, 1), (0, 0, 0)], np.linspace(-6, 3, 37)
    config = {
        "model": "robust_design",
        "data": {"histories": pd.DataFrame({"history": ["101100", "000110", "000011"]})},
        "options": {"occasions": [2, 2, 2], "recruitment": "one_step_back", "augmented_size": 4},
        "priors": {
            **dict.fromkeys(("survival_coef", "staying_away_coef"), f"fixed({np.log(9)})"),
            **dict.fromkeys(("entry_coef", "detection_coef"), "fixed(0)"),
            "emigration_coef": "normal(-1.5, 1)",
        },
        "sampling": {"chains": 1, "draws": 60_000, "seed": 1},
    }
    draws = sample_in_memory(model_of(config))
    (logit, onsite), (uncoupled, _) = (
        coupled_posterior(seen, logits, realised) for realised in (True, False)
    )
    assert draws["emigration_coef"].mean() == pytest.approx(logit, abs=0.03)
    np.testing.assert_allclose(draws["abundance"].mean(axis=(0, 1)), onsite, atol=0.015)
    assert abs(uncoupled - logit) > 0.09


@pytest.mark.parametrize(
    "settings", [{"options.recruitment": "one_step_back"}, {"options.mixture_classes": 2}]
)
def test_a_resumed_run_equals_an_unbroken_one(settings, tmp_path):
    def run(name, draws):
        short = {"sampling.chains": 1, "sampling.warmup": 100, "sampling.draws": draws}
        return mcmc_engine.run(FOLDER / "config.yaml", tmp_path / name, settings=settings | short, quiet=True)

    whole, resumed = run("whole.h5", 90), mcmc_engine.resume(run("part.h5", 40).path, 90, quiet=True)
    for name in whole:
        np.testing.assert_array_equal(whole[name], resumed[name])


def test_photo_identification_recovers_total_abundance_by_group(tmp_path):
    trace = mcmc_engine.run(FOLDER / "photo_identification/config.yaml", tmp_path / "run.h5", quiet=True)
    marked = np.array([[53, 49, 49, 52, 56, 54], [96, 88, 90, 95, 97, 99]])
    for name, truth in (("total_abundance_by_group", marked / [[0.8], [0.6]]), ("survival", [[0.94], [0.9]])):
        draws = trace[name].values
        assert (abs(draws.mean(axis=(0, 1)) - truth) < 3 * draws.std(axis=(0, 1))).all()


def test_horvitz_thompson_recovers_a_population_that_a_constant_model_undercounts():
    rng = np.random.default_rng(1)
    size = rng.normal(size=600)
    seen = rng.random((600, 8)) < special.expit(-0.8 + size[:, None])
    table = pd.DataFrame(
        {"history": ["".join(map(str, row)) for row in seen.astype(int)], "size": size.round(1)}
    )
    config = {
        "model": "robust_design",
        "data": {"histories": table[seen.any(axis=1)]},
        "options": {"occasions": [4, 4], "conditioning": "first_capture", "movement": "none"},
        "sampling": {"chains": 1, "seed": 1},
    }
    right, naive = (
        sample_in_memory(model_of(config, {"formulas.detection": f}))["abundance"] for f in ("~ size", "~ 1")
    )
    assert (abs(right.mean(axis=(0, 1)) - 600) < 2.5 * right.std(axis=(0, 1))).all()
    assert naive.max() < 560


def test_default_priors_make_a_small_study_free_of_the_augmented_size():
    histories = ["110100", "100000", "010011", "001000", "000110", "000001", "101001", "001100"]
    config = {
        "model": "robust_design",
        "data": {"histories": pd.DataFrame({"history": histories, "frequency": 6})},
        "options": {"occasions": [2, 2, 2]},
        "sampling": {"chains": 1, "draws": 4000, "seed": 1},
    }
    usual, vast = (
        np.quantile(sample_in_memory(model_of(config, settings))["superpopulation"], [0.5, 0.9])
        for settings in ({}, {"options.augmented_size": 10**6})
    )
    assert vast == pytest.approx(usual, rel=0.1)


def test_a_crowded_augmentation_is_warned_of(tmp_path):
    def warnings(size):
        settings = {"options.augmented_size": size, "sampling.chains": 1, "sampling.draws": 300}
        trace = mcmc_engine.run(
            FOLDER / "config.yaml", tmp_path / f"{size}.h5", settings=settings, quiet=True
        )
        return model_of(FOLDER / "config.yaml", settings).warnings(trace)

    assert "comes near the augmented size, 440" in warnings(440)[0]
    assert not warnings(1500)


@pytest.mark.parametrize(
    "study", ["groups and a behavioural response", "random effect", "first capture with a covariate"]
)
def test_checks_expect_what_a_large_simulation_shows(study):
    config, rng = CONFIGS[study](), np.random.default_rng(2)
    config["data"]["histories"]["frequency"] = 200
    config["options"] |= {"augmented_size": 30_000} if "augmented_size" in config["options"] else {}
    template = model_of(config)
    truth = template.draw_prior(rng)
    simulation = template.simulate(template.parameters.values_from(truth), rng)
    target = Target(model := build_model(with_tables(template.study, simulation.tables)))
    target.values[:] = model.parameters.values_from(truth)
    checks = model.replicate(target.values, target.draw_states(rng), rng)
    assert [check.name for check in checks] == [
        "between periods",
        "within periods",
        "total",
        "capture frequencies",
    ]
    for check in checks:
        for counts in (check.observed, check.replicated):
            assert (abs(counts - check.expected) < 4 * np.sqrt(check.expected)).all()
