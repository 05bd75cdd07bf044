"""Each likelihood against a slow one that goes through every path, and against the robust design."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import model_of

from mcmc_engine.inference.calibration import gradient_error
from mcmc_engine.inference.target import Target

GAPS = [1, 0.5, 2, 1.5]
TIMES = np.cumsum([0, *GAPS])


def at(model, **parameters):
    return model.parameters.values_from(parameters)


def log_likelihood(model, values):
    return model.kernels(values).likelihood(values)


def by_animal(model, values):
    """Pointwise log-likelihoods by the table's row, whose `animal` is its number."""
    terms = np.zeros(len(model.histories))
    terms[np.array(model.histories.names, int)[model.informative]] = model.pointwise(values, {})
    return terms


def table_of(histories, **columns):
    return pd.DataFrame({"animal": range(len(histories)), "history": histories, **columns})


def enumerated(live, dead, lost, states, survival, move, recapture, reporting):
    """The chance of one history, as a sum over all paths. State −1 is dead."""
    seen = [t for t, mark in enumerate(live) if mark not in "0."]
    first, last, total = seen[0], seen[-1] if lost else len(live) - 1, 0.0
    for path in itertools.product(range(-1, len(states)), repeat=last - first):
        chance, path = 1.0, (states.index(live[first]), *path)
        for t, (a, b) in enumerate(itertools.pairwise(path), first):
            found = 0.0
            if a < 0:
                chance *= b < 0
            elif b < 0:
                chance, found = chance * (1 - survival(t, a)), reporting(t, a) * (dead[t] != ".")
            else:
                chance *= survival(t, a) * move(t, a, b)
            chance *= found if dead[t] == "1" else 1 - found
            caught = recapture(t + 1, b) if b >= 0 and live[t + 1] != "." else 0.0
            chance *= 1 - caught if live[t + 1] in "0." else caught * (states[b] == live[t + 1])
        total += chance
    return total


def random_history(rng, letters, with_recoveries):
    live = list(rng.choice(["0", "0", ".", *letters], 4))
    first = rng.integers(4)
    live[: first + 1] = ["0"] * first + [rng.choice(letters)]
    dead = list(rng.choice(["0", "."], 4, p=[0.9, 0.1])) if with_recoveries else ["."] * 4
    if with_recoveries and rng.random() < 0.4:
        death = rng.integers(first, 4)
        dead[death:], live[death + 1 :] = ["1"] + ["0"] * (3 - death), ["0"] * (3 - death)
    return "".join(live), "".join(dead)


@pytest.mark.parametrize("with_recoveries", [False, True])
@pytest.mark.parametrize("states", ["1", "AB", "ABU"])
def test_multistate_histories_match_enumeration(states, with_recoveries):
    rng, size, count = np.random.default_rng(len(states)), 40, len(states)
    live, dead = zip(*(random_history(rng, list(states[:2]), with_recoveries) for _ in range(size)))
    weight, age, lost = rng.normal(size=size), rng.integers(3, size=size), rng.random(size) < 0.2
    lost &= ["1" not in marks for marks in dead]
    frequency = rng.integers(1, 4, size)
    texts = ["".join(map(str.__add__, a, b)) for a, b in zip(live, dead)] if with_recoveries else live
    by_state = "0 + state" if count > 1 else "1"
    formulas = {"survival": f"~ {by_state} + weight + age", "recapture": "~ time + since_marking"}
    options = {"intervals": GAPS[: 3 + with_recoveries]}
    moves = [(a, b) for a in range(count) for b in range(count) if a != b and (a, b) != (2, 0)]
    truth = {"survival_coef": rng.normal(size=count + 2), "recapture_coef": rng.normal(size=3)}
    if count > 1:
        options["states"], formulas["transition"] = list(states), "~ 0 + move + time"
        truth["transition_coef"] = rng.normal(size=len(moves) + 1)
    if count > 2:
        options |= {"unobservable": ["U"], "impossible_moves": ["U->A"]}
    if with_recoveries:
        formulas["reporting"], truth["reporting_coef"] = f"~ {by_state}", rng.normal(size=count)
    table = table_of(texts, weight=weight, age=age, frequency=np.where(lost, -frequency, frequency))
    model = model_of({"model": "cjs", "data": {"histories": table}, "formulas": formulas, "options": options})

    def move(t, a, b):
        odds = np.eye(count)
        for k, pair in enumerate(moves):
            odds[pair] = np.exp(truth["transition_coef"][k] + truth["transition_coef"][-1] * TIMES[t])
        return odds[a, b] / odds[a].sum()

    def chance_of(i):
        marked = TIMES[next(t for t, mark in enumerate(live[i]) if mark not in "0.")]
        phi, p = truth["survival_coef"], truth["recapture_coef"]
        return enumerated(
            live[i] + "." * with_recoveries,
            dead[i],
            lost[i],
            states,
            lambda t, a: expit(phi[a] + phi[-2:] @ [weight[i], age[i] + TIMES[t] - marked]) ** GAPS[t],
            move,
            lambda t, b: expit(p @ [1, TIMES[t], TIMES[t] - marked]) * (states[b] != "U"),
            lambda t, a: expit(truth["reporting_coef"][a]) if with_recoveries else 0.0,
        )

    expected, values = np.log([chance_of(i) for i in range(size)]), at(model, **truth)
    np.testing.assert_allclose(by_animal(model, values), expected, atol=1e-10)
    assert log_likelihood(model, values) == pytest.approx(frequency @ expected, abs=1e-9)
    assert gradient_error(model) < 1e-6


def binary_histories(rng, size, occasions):
    seen = rng.random((size, occasions)) < 0.4
    seen[np.arange(size), rng.integers(occasions, size=size)] = True
    return ["".join(row) for row in seen.astype(int).astype(str)]


def test_jolly_seber_matches_a_sum_over_entries_and_deaths():
    rng, size = np.random.default_rng(1), 30
    texts, weight, lost = binary_histories(rng, size, 5), rng.normal(size=size), rng.random(size) < 0.2
    model = model_of(
        {
            "model": "jolly_seber",
            "data": {"histories": table_of(texts, weight=weight, lost=lost)},
            "formulas": {
                "survival": "~ weight",
                "detection": "~ time + weight",
                "entry": "~ 0 + period + weight",
            },
            "options": {"intervals": GAPS},
        }
    )
    phi, p, beta = rng.normal(size=2), rng.normal(size=3), rng.normal(size=5)

    def chance_of(seen, weight, end):
        entry = np.append(1, np.exp(beta[:4] + beta[4] * weight))
        survives, caught = (
            expit(phi @ [1, weight]) ** np.array(GAPS),
            expit(p[0] + p[1] * TIMES + p[2] * weight),
        )
        total = 0.0
        for born, last in itertools.combinations_with_replacement(range(end + 1), 2):
            present = (born <= np.arange(5)) & (np.arange(5) <= last)
            life = (
                entry[born]
                / entry.sum()
                * survives[born:last].prod()
                * (1 - survives[last] if last < end else 1)
            )
            total += life * np.where(seen, caught * present, 1 - caught * present).prod()
        return total

    expected = []
    for text, own, is_lost in zip(texts, weight, lost):
        seen = np.array(list(text)) == "1"
        ever = 1 - chance_of(np.zeros(5, bool), own, 4)
        expected.append(np.log(chance_of(seen, own, text.rindex("1") if is_lost else 4) / ever))
    values = at(model, survival_coef=phi, detection_coef=p, entry_coef=beta)
    np.testing.assert_allclose(by_animal(model, values), expected, atol=1e-10)
    assert log_likelihood(model, values) == pytest.approx(sum(expected), abs=1e-9)
    assert gradient_error(model) < 1e-6


@pytest.mark.parametrize("kind", ["alike", "normal", "mixture"])
def test_closed_captures_match_a_sum_over_a_fine_grid(kind):
    rng, size = np.random.default_rng(2), 30
    texts = [text[:2] + "." + text[2:] for text in binary_histories(rng, size, 5)]
    weight, lost, beta = rng.normal(size=size), rng.random(size) < 0.2, rng.normal(size=4) / 2
    formula, options, truth = "~ weight + time + recaptured", {}, {"detection_coef": beta}
    shifts, masses = np.zeros(1), np.ones(1)
    if kind == "normal":
        formula, truth["detection_sd"] = f"{formula} + (1 | animal)", 1.3
        shifts = np.linspace(-10, 10, 2001)
        masses = np.exp(-((shifts / 1.3) ** 2) / 2)
    if kind == "mixture":
        options, truth = {"mixture_classes": 3}, truth | {"class_gap": [1, 0.5], "class_split": [0.2, 0.25]}
        shifts, masses = np.array([0, 1, 1.5]), np.array([0.2, 0.2, 0.6])
    data = {"histories": table_of(texts, weight=weight, lost=lost)}
    model = model_of(
        {"model": "closed_captures", "data": data, "formulas": {"detection": formula}, "options": options}
    )

    def chance_of(text, weight):
        chances = masses / masses.sum()
        for t, mark in enumerate(text):
            caught = expit(beta @ [1, weight, t, "1" in text[:t]] + shifts)
            chances = chances * {"1": caught, "0": 1 - caught, ".": 1}[mark]
        return chances.sum()

    expected = [
        np.log(
            chance_of(text[: text.rindex("1") + 1] if is_lost else text, own) / (1 - chance_of("00.000", own))
        )
        for text, own, is_lost in zip(texts, weight, lost)
    ]
    values = at(model, **truth)
    np.testing.assert_allclose(by_animal(model, values), expected, atol=5e-5 if kind == "normal" else 1e-10)
    assert log_likelihood(model, values) == pytest.approx(by_animal(model, values).sum(), abs=1e-9)
    assert gradient_error(model) < 1e-6


def robust_design(table, formulas, **options):
    config = {"model": "robust_design", "data": {"histories": table}, "formulas": formulas}
    return model_of(config | {"options": {"conditioning": "first_capture", "movement": "none", **options}})


def test_cjs_is_the_robust_design_with_one_occasion_a_period():
    rng, size = np.random.default_rng(3), 60
    table = table_of(binary_histories(rng, size, 5), age_at_marking=rng.integers(2, size=size))
    survival, options = "~ age_class + since_marking", {"intervals": GAPS, "age_classes": [0, 1, 2]}
    formulas = {"survival": survival, "recapture": "~ time + age"}
    ours = model_of({"model": "cjs", "data": {"histories": table}, "formulas": formulas, "options": options})
    robust = robust_design(table, {"survival": survival, "detection": "~ time + age"}, **options)
    phi, p = rng.normal(size=4), rng.normal(size=3) / 2
    assert log_likelihood(ours, at(ours, survival_coef=phi, recapture_coef=p)) == pytest.approx(
        log_likelihood(robust, at(robust, survival_coef=phi, detection_coef=p)), abs=1e-9
    )


def test_an_unobservable_state_is_the_robust_designs_temporary_emigration():
    table = table_of(binary_histories(np.random.default_rng(4), 60, 5))
    options = {"states": [1, "away"], "unobservable": ["away"]}
    ours = model_of({"model": "cjs", "data": {"histories": table}, "options": options})
    robust = robust_design(table, {}, occasions=[1] * 5, movement="markov")
    theirs = at(robust, survival_coef=1, detection_coef=0.3, emigration_coef=-0.7, staying_away_coef=0.4)
    values = at(ours, survival_coef=1, recapture_coef=0.3, transition_coef=[-0.7, -0.4])
    assert log_likelihood(ours, values) == pytest.approx(log_likelihood(robust, theirs), abs=1e-9)


def test_jolly_seber_is_the_robust_design_given_that_an_animal_is_caught():
    table, pent = table_of(binary_histories(np.random.default_rng(5), 60, 4)), np.array([0.4, 0.1, 0.3, 0.2])
    ours = model_of({"model": "jolly_seber", "data": {"histories": table}})
    robust = robust_design(table, {}, occasions=[1] * 4, conditioning="full_capture")
    psi = pent / 2 / (1 - np.append(0, np.cumsum(pent[:-1] / 2)))
    theirs = at(robust, survival_coef=1, detection_coef=0.3, entry_coef=np.log(psi / (1 - psi)))
    *caught, never = robust.pointwise(theirs, {})
    values = at(ours, survival_coef=1, detection_coef=0.3, entry_coef=np.log(pent[1:] / pent[0]))
    np.testing.assert_allclose(ours.pointwise(values, {}), caught - np.log(-np.expm1(never)), atol=1e-10)


def test_closed_captures_are_one_period_of_the_robust_design():
    texts, formulas = (
        binary_histories(np.random.default_rng(6), 60, 5),
        {"detection": "~ recaptured + (1 | animal)"},
    )
    ours = model_of(
        {"model": "closed_captures", "data": {"histories": table_of(texts)}, "formulas": formulas}
    )
    robust = robust_design(table_of([text + "." for text in texts]), formulas, occasions=[5, 1])
    truth = {"detection_coef": [-0.5, 0.7], "detection_sd": 0.8}
    assert log_likelihood(ours, at(ours, **truth)) == pytest.approx(
        log_likelihood(robust, at(robust, survival_coef=0, **truth)), abs=1e-8
    )


def test_the_population_is_drawn_from_its_exact_distribution():
    """The mean of each period's abundance, from each history's chance of being present then."""
    texts, pent, phi, p = ["1010", "0100", "0011", "1000", "0101"], np.array([0.4, 0.1, 0.3, 0.2]), 0.7, 0.35
    table = table_of(texts, frequency=[3, 4, 2, -2, 1])
    model = model_of({"model": "jolly_seber", "data": {"histories": table}})

    def presence(text, end=3):
        seen, total, present_too = np.array(list(text)) == "1", 0.0, np.zeros(4)
        for born, last in itertools.combinations_with_replacement(range(end + 1), 2):
            present = (born <= np.arange(4)) & (np.arange(4) <= last)
            chance = pent[born] * phi ** (last - born) * (1 - phi if last < end else 1)
            chance *= np.where(seen, p * present, 1 - p * present).prod()
            total, present_too = total + chance, present_too + chance * present
        return present_too / total, total

    unseen, never = presence("0000")
    expected = 12 * never / (1 - never) * unseen
    for text, frequency in zip(texts, table["frequency"]):
        expected += abs(frequency) * presence(text, 3 if frequency > 0 else text.rindex("1"))[0]
    target, rng = Target(model), np.random.default_rng(7)
    logits = {"survival_coef": np.log(phi / (1 - phi)), "detection_coef": np.log(p / (1 - p))}
    target.values[:] = at(model, entry_coef=np.log(pent[1:] / pent[0]), **logits)
    draws = [target.draw_states(rng) for _ in range(4000)]
    abundance = np.array([draw["abundance"] for draw in draws])
    assert (abs(abundance.mean(axis=0) - expected) < 4 * abundance.std(axis=0) / np.sqrt(len(draws))).all()
    assert all(draw["recruits"].sum() == draw["superpopulation"] for draw in draws)
    np.testing.assert_allclose(draws[0]["pent"], pent)


def test_the_expected_m_array_is_the_mean_of_simulated_ones():
    """The simulator shares no code with the kernel that fills the m-array."""
    table = table_of(["A000B100", "B0A000A0", "B1000000"], frequency=[20_000, 10_000, 10_000])
    options = {"states": ["A", "B", "U"], "unobservable": ["U"], "intervals": GAPS}
    formulas = {"survival": "~ state", "recapture": "~ state + time", "reporting": "~ state"}
    config = {"model": "cjs", "data": {"histories": table}, "formulas": formulas, "options": options}
    model, rng = model_of(config), np.random.default_rng(8)
    truth = {name: rng.normal(0, 0.5, each.variable.size) for name, each in model.parameters.all.items()}
    fresh = model_of(config | {"data": model.simulate(at(model, **truth), rng).tables})
    check = fresh.replicate(at(fresh, **truth), {}, rng)[0]
    assert check.observed.size == 2 * (11 + 8 + 5 + 2)
    for counts in check.observed, check.replicated:
        assert counts.sum() == pytest.approx(check.expected.sum())
        assert (abs(counts - check.expected) < 4 * np.sqrt(check.expected)).all()
