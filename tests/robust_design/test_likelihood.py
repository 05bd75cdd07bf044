"""The kernels against a sum over every path of every animal."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import model_of

from mcmc_engine.inference.calibration import gradient_error
from mcmc_engine.inference.target import Target

OCCASIONS, DURATIONS, EFFORT = [3, 1, 2, 2], [1.0, 0.5, 2.0], np.linspace(-1, 1, 8)
PERIOD = np.repeat(range(4), OCCASIONS)
OUTSIDE, DEAD, OFFSITE, ONSITE = range(4)
PADDED = {"a": 30, "b": 25}
ANIMALS = pd.DataFrame(
    [
        ("10100010", 3, "a", 0.3),
        ("11100010", 1, "a", -1.0),
        ("00010000", 2, "a", 0.5),
        ("01001000", -2, "a", 1.2),
        ("00000001", 1, "a", 0.0),
        ("1.000011", 2, "b", 0.7),
        ("0.110100", 1, "b", -0.4),
        ("1.000000", -1, "b", 0.1),
        ("0.001100", 4, "b", 2.0),
    ],
    columns=["history", "frequency", "group", "weight"],
)
VARIANTS = {
    "eigenvector": {},
    "random recruitment": {"recruitment": "random"},
    "random movement": {"movement": "random"},
    "no movement": {"movement": "none"},
    "mixture": {"mixture_classes": 3},
    "random effect": {"random": True},
    "first capture": {"conditioning": "first_capture"},
    "first capture, mixture": {"conditioning": "first_capture", "mixture_classes": 2},
    "first capture, random effect": {"conditioning": "first_capture", "random": True, "movement": "none"},
}


def config_of(random=False, **options):
    full = options.get("conditioning") != "first_capture"
    trait = "group" if full else "weight"
    formulas = {
        "survival": f"~ {trait} + rain",
        "detection": f"~ {trait} + effort + recaptured" + " + (1 | animal)" * random,
    }
    for name in ("emigration", "staying_away")[: {"none": 0, "random": 1}.get(options.get("movement"), 2)]:
        formulas[name] = "~ rain"
    occasion = [1, 2, 3, 1, 1, 2, 1, 2]
    return {
        "model": "robust_design",
        "data": {
            "histories": ANIMALS,
            "periods": pd.DataFrame(
                {"period": range(4), "time": np.cumsum([0, *DURATIONS]), "rain": range(4)}
            ),
            "surveys": pd.DataFrame({"period": PERIOD, "occasion": occasion, "effort": EFFORT}),
        },
        "formulas": formulas,
        "options": options | ({"augmented_size": PADDED} if full else {}),
    }


class Slow:
    """The model written out from its definition."""

    def __init__(self, model, values):
        self.draw = draw = {name: p.of(values).copy() for name, p in model.parameters.all.items()}
        self.full = "entry_coef" in draw
        self.entry_names = list(model.parameters.rates["entry"].design.names) if self.full else []
        self.shifts, self.masses = np.zeros(1), np.ones(1)
        if "detection_sd" in draw:
            grid = np.linspace(-8, 8, 161)
            self.shifts, self.masses = draw["detection_sd"] * grid, stats.norm.pdf(grid) * 0.1
        elif "class_gap" in draw:
            self.shifts, masses = np.append(0, np.cumsum(draw["class_gap"])), []
            for split in draw["class_split"]:
                masses.append(split * (1 - sum(masses)))
            self.masses = np.array([*masses, 1 - sum(masses)])

    def transition(self, t, group, trait):
        draw, expit = self.draw, special.expit
        phi = expit(draw["survival_coef"] @ [1, trait, t - 1]) ** DURATIONS[t - 1]
        leave = expit(draw["emigration_coef"] @ [1, t]) if "emigration_coef" in draw else 0.0
        stay = expit(draw["staying_away_coef"] @ [1, t]) if "staying_away_coef" in draw else leave
        psi = (
            expit(draw["entry_coef"][self.entry_names.index(f"group[{group}]:period[{t}]")])
            if self.full
            else 0
        )
        onsite = (1 - stay) / (1 - stay + leave)
        if "recruit_origin" in draw:
            onsite = draw["recruit_origin"][t] * (1 - leave) + (1 - draw["recruit_origin"][t]) * (1 - stay)
        return np.array(
            [
                [1 - psi, 0, psi * (1 - onsite), psi * onsite],
                [0, 1, 0, 0],
                [0, 1 - phi, phi * stay, phi * (1 - stay)],
                [0, 1 - phi, phi * leave, phi * (1 - leave)],
            ]
        )

    def if_onsite(self, history, t, trait):
        chance, again = np.ones(self.shifts.size), 0
        for j in np.flatnonzero(PERIOD[: len(history)] == t):
            p = special.expit(self.draw["detection_coef"] @ [1, trait, EFFORT[j], again] + self.shifts)
            chance *= {"1": p, "0": 1 - p, ".": 1}[history[j]]
            again |= history[j] == "1"
        return chance

    def paths(self, history, frequency, group, weight):
        """Each path's joint probability with the history."""
        trait, blank = float(group == "b") if self.full else weight, history.replace("1", "0")
        history = history[: history.rindex("1") + 1] if frequency < 0 else history
        seen = {PERIOD[j] for j, mark in enumerate(history) if mark == "1"}
        first, stop = 0 if self.full else min(seen), PERIOD[len(history) - 1] + 1
        steps = [self.transition(t, group, trait) for t in range(4)]
        caught = [self.if_onsite(history, t, trait) for t in range(4)]
        found = {}
        for path in itertools.product(range(4), repeat=stop - first):
            chance, before = self.masses.copy(), OUTSIDE
            for t, state in enumerate(path, first):
                if self.full or t > first:
                    chance *= steps[t][before, state]
                chance *= caught[t] if state == ONSITE else t not in seen
                before = state
            found[path] = chance.sum() / (
                1 if self.full else 1 - self.masses @ self.if_onsite(blank, first, trait)
            )
        return found

    def records(self):
        empty = [("00000000", 30 - 9, "a", 0), ("0.000000", 25 - 8, "b", 0)] * self.full
        return [*ANIMALS.itertuples(index=False), *empty]


def somewhere(options, seed=1):
    target = Target(model_of(config_of(**options)))
    values = target.values_at(
        target.position + 0.5 * np.random.default_rng(seed).standard_normal(target.position.size)
    )
    return target, values


@pytest.mark.parametrize("variant", VARIANTS)
def test_likelihood_pointwise_and_gradient(variant):
    target, values = somewhere(VARIANTS[variant])
    model, slow = target.model, Slow(target.model, values)
    each = np.log([sum(slow.paths(*record).values()) for record in slow.records()])
    counts = [abs(record[1]) for record in slow.records()]
    tolerance = 1e-4 if "random effect" in variant else 1e-10
    assert target.kernels.likelihood(values) == pytest.approx(each @ counts, abs=tolerance)
    pointwise = model.pointwise(values, {})
    np.testing.assert_allclose(np.sort(pointwise), np.sort(each), atol=tolerance)
    assert pointwise @ model.units().weights == pytest.approx(each @ counts, abs=tolerance)
    assert gradient_error(model) < 1e-5


def test_gradients_of_one_step_back_and_the_beta_prior():
    config = config_of(recruitment="one_step_back")
    config["formulas"]["detection"] = "~ 0 + survey"
    config["priors"] = {"detection_coef": "logit_beta(detection_a, detection_b)"}
    assert gradient_error(model_of(config)) < 1e-5


def test_beta_prior_is_that_of_each_period():
    config = config_of()
    config["formulas"]["detection"] = "~ 0 + survey"
    target = Target(model_of(config | {"priors": {"detection_coef": "logit_beta(detection_a, detection_b)"}}))
    values = target.values_at(np.random.default_rng(2).standard_normal(target.position.size))
    a, b, logits = (
        target.model.parameters.all[f"detection_{name}"].of(values) for name in ("a", "b", "coef")
    )
    p = special.expit(logits)
    prior = (stats.beta.logpdf(p, a[PERIOD], b[PERIOD]) + np.log(p * (1 - p))).sum()
    data = target.model.pointwise(values, {}) @ target.model.units().weights
    assert target.kernels.likelihood(values) == pytest.approx(data + prior)


@pytest.mark.parametrize("sd", [0.05, 0.3, 0.6, 1.0, 1.5])
def test_quadrature_has_enough_nodes_for_long_histories(sd):
    rng, surveys = np.random.default_rng(3), 120
    seen = rng.random((200, surveys)) < special.expit(sd * rng.standard_normal((200, 1)))
    seen = seen[seen.any(axis=1)]
    config = {
        "model": "robust_design",
        "data": {
            "histories": pd.DataFrame({"history": ["".join(map(str, row)) for row in seen.astype(int)]})
        },
        "formulas": {"detection": "~ (1 | animal)"},
        "options": {"occasions": [60, 60], "movement": "none", "augmented_size": len(seen)},
    }
    model = model_of(config)
    given = {"survival_coef": 40, "entry_coef": [40, 0], "detection_coef": 0, "detection_sd": sd}
    grid, k = np.linspace(-9, 9, 4001), seen.sum(axis=1, keepdims=True)
    terms = k * sd * grid - surveys * np.logaddexp(0, sd * grid) + stats.norm.logpdf(grid)
    exact = special.logsumexp(terms, axis=1) + np.log(grid[1] - grid[0])
    found = model.pointwise(model.parameters.values_from(given), {})[:-1]
    np.testing.assert_allclose(np.sort(found), np.sort(exact), atol=2e-4)


@pytest.mark.parametrize("variant", ["eigenvector", "mixture", "random effect"])
def test_drawn_states_have_the_moments_of_all_paths(variant):
    target, values = somewhere(VARIANTS[variant])
    slow, rng = Slow(target.model, values), np.random.default_rng(4)
    mean, variance = np.zeros((2, 3, 2, 4))
    for record in slow.records():
        paths = slow.paths(*record)
        states, chance = np.array(list(paths)), np.array(list(paths.values()))
        entered = np.diff(states != OUTSIDE, axis=1, prepend=False)
        share = chance @ np.array([states == ONSITE, states >= OFFSITE, entered]) / chance.sum()
        mean[:, int(record[2] == "b"), : states.shape[1]] += abs(record[1]) * share
        variance[:, int(record[2] == "b"), : states.shape[1]] += abs(record[1]) * share * (1 - share)
    names = "abundance_by_group", "alive_by_group", "recruits_by_group"
    draws = np.array(
        [[draw[name] for name in names] for draw in (target.draw_states(rng) for _ in range(3000))]
    )
    assert (abs(draws.mean(axis=0) - mean) <= 4.2 * np.sqrt(variance / len(draws)) + 1e-9).all()
    np.testing.assert_allclose(draws.var(axis=0), variance, rtol=0.15, atol=0.03)


def test_horvitz_thompson_with_an_individual_covariate():
    target, values = somewhere(VARIANTS["first capture"])
    slow, rng = Slow(target.model, values), np.random.default_rng(5)
    mean, variance = np.zeros((2, 2, 4))
    for history, frequency, group, weight in slow.records():
        for t in {PERIOD[j] for j, mark in enumerate(history) if mark == "1"}:
            seen = 1 - slow.if_onsite(history.replace("1", "0"), t, weight)[0]
            mean[int(group == "b"), t] += abs(frequency) / seen
            variance[int(group == "b"), t] += abs(frequency) * (1 - seen) / seen**2
    draws = np.array([target.draw_states(rng)["abundance_by_group"] for _ in range(4000)])
    assert (abs(draws.mean(axis=0) - mean) <= 4 * np.sqrt(variance / len(draws))).all()
    np.testing.assert_allclose(draws.var(axis=0), variance, rtol=0.2)


def test_pent_and_recruits_per_head():
    target, values = somewhere({})
    draw, slow = target.draw_states(np.random.default_rng(6)), Slow(target.model, values)
    entering = np.zeros((2, 4))
    for g, (group, waiting) in enumerate(PADDED.items()):
        for t in range(4):
            entering[g, t] = waiting * (1 - slow.transition(t, group, 0)[OUTSIDE, OUTSIDE])
            waiting -= entering[g, t]
    np.testing.assert_allclose(draw["pent_by_group"], entering / entering.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(draw["pent"], entering.sum(axis=0) / entering.sum())
    np.testing.assert_allclose(draw["recruits_per_head"], draw["recruits"][1:] / draw["alive"][:-1])
    assert draw["recruits"].sum() == draw["superpopulation"] == draw["superpopulation_by_group"].sum()


def test_rates_are_reported_on_their_own_scale():
    target, values = somewhere({})
    draw, coefficients = target.draw_states(np.random.default_rng(7)), Slow(target.model, values).draw
    a, b, c = coefficients["survival_coef"]
    np.testing.assert_allclose(draw["survival"], special.expit(a + b * np.c_[0:2] + c * np.arange(3)))
    a, b, c, d = coefficients["detection_coef"]
    surveyed = np.array([[1] * 8, [1, 0] + [1] * 6])
    np.testing.assert_allclose(draw["detection"], surveyed * special.expit(a + b * np.c_[0:2] + c * EFFORT))
    np.testing.assert_allclose(draw["recapture"][0], special.expit(a + c * EFFORT + d)[[1, 2, 5, 7]])
