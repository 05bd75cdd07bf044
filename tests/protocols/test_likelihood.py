"""Every protocol in every count model: against brute force, finite differences and its own simulator."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from calibrations import protocols as studies
from protocol_studies import PROTOCOLS, simulated, states_at
from scipy import integrate, special, stats
from support import CASES, assert_matches_reference, model_of, needs_shared

import mcmc_engine
from mcmc_engine.inference.calibration import calibration_ranks, gradient_error, uniformity


class ByHand:
    """The protocols as their definitions read, one survey at a time."""

    def __init__(self, config, draw):
        self.options, self.formulas, self.draw = config["options"], config["formulas"], draw

    def predictor(self, rate, **columns):
        terms = [
            term.strip() for term in self.formulas.get(rate, "~ 1")[1:].split("+") if term.strip() != "1"
        ]
        return self.draw[f"{rate}_coef"] @ [1, *(float(columns[term]) for term in terms)]

    def density(self, r, wind, size):
        """g(r) f(r)"""
        distance = self.options["distance"]
        ratio = r / np.exp(self.predictor("distance_scale", wind=wind, **{"log(group_size)": np.log(size)}))
        if distance.get("key") == "hazard_rate":
            seen = 1 - np.exp(-(ratio ** -np.exp(self.predictor("distance_shape"))))
        else:
            seen = np.exp(-ratio if distance.get("key") == "exponential" else -(ratio**2) / 2)
        return seen * (2 * r / 100**2 if distance["transect"] == "point" else 1 / 100)

    def occasions(self, rows, wind):
        """The chance of each pass, or of each way of being seen by two observers."""
        column = "pass" if "pass" in rows else "seen_by"
        efforts = rows[rows[column] != "both"].groupby(column)["effort"].first()
        p = special.expit(
            [self.predictor("detection", wind=wind, effort=e, observer=j) for j, e in enumerate(efforts)]
        )
        if self.options.get("double_observer") == "independent":
            return column, {"1": p[0] * (1 - p[1]), "2": p[1] * (1 - p[0]), "both": p[0] * p[1]}
        p = 1 - (1 - p) ** np.array(self.options.get("removal", {}).get("intervals", 1))
        return column, {str(j + 1): p[j] * np.prod(1 - p[:j]) for j in range(p.size)}

    def survey(self, rows):
        """P, and the log of the chance of the records but for N! / (N − n)! (1 − P)^(N − n)."""
        wind, seen = rows["wind"].iloc[0], rows[rows["count"] > 0]
        recorded, each = 1.0, np.ones(len(seen))
        if "availability" in self.formulas:
            recorded = special.expit(self.predictor("availability", wind=wind))
            each *= recorded
        if "pass" in rows or "seen_by" in rows:
            column, chances = self.occasions(rows, wind)
            recorded, each = recorded * sum(chances.values()), each * [chances[c] for c in seen[column]]
        if "band" in rows:
            breaks = self.options["distance"]["breaks"]
            bands = np.array([integrate.quad(self.density, *ends, (wind, 1))[0] for ends in pairwise(breaks)])
            recorded, each = recorded * bands.sum(), each * bands[seen["band"].astype(int) - 1]
        if "distance" not in rows:
            return recorded, seen["count"] @ np.log(each) - special.gammaln(seen["count"] + 1).sum()
        sizes, chances = np.ones(1), np.ones(1)
        own = seen["group_size"].to_numpy(int) if "group_size" in rows else np.ones(len(seen), int)
        if "group_size" in rows:
            k, mean = self.draw["group_size_dispersion"][0], np.exp(self.draw["group_size_coef"][0])
            chances = stats.nbinom.pmf(np.arange(200), k, k / (k + mean))
            sizes = self.read_as(np.arange(1, 201))
        recorded *= chances @ integrate.quad_vec(lambda r: self.density_at(r, wind, sizes), 0, 100)[0]
        each *= chances[own - 1] * [
            self.density(r, wind, sizes[s - 1]) for r, s in zip(seen["distance"], own)
        ]
        return recorded, np.log(each).sum() - special.gammaln(len(seen) + 1)

    def density_at(self, r, wind, sizes):
        distinct, place = np.unique(sizes, return_inverse=True)
        return np.array([self.density(r, wind, size) for size in distinct])[place]

    def by_abundance(self, table, unit, animals):
        """The log-likelihood of each unit's records, at each N."""
        terms = {}
        for keys, rows in table.groupby([*unit, *({"visit"} & set(table))]):
            (recorded, details), n = self.survey(rows), rows["count"].sum()
            missed = np.maximum(animals - n, 0)
            term = special.gammaln(animals + 1) - special.gammaln(missed + 1) + missed * np.log1p(-recorded)
            place = keys[: len(unit)]
            terms[place] = terms.get(place, 0) + np.where(animals >= n, term + details, -np.inf)
        return np.array(list(terms.values()))


def by_hand(config, model, draw):
    hand, groups = ByHand(config, draw), model.protocol.sightings.groups
    if groups:
        assert list(groups.typical_sizes[:9]) == list(range(1, 10))
        hand.read_as = lambda sizes: groups.typical_sizes[groups.class_of(sizes)]
    return hand


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_closed_likelihood_and_abundance_against_brute_force(protocol):
    config = studies.closed(protocol, "negative_binomial")
    model, draw, table = simulated(config)
    values, animals, r = model.parameters.values_from(draw), np.arange(250), draw["dispersion"][0]
    joint = by_hand(config, model, draw).by_abundance(table.astype({"site": int}), ["site"], animals)
    joint += stats.nbinom.logpmf(animals, r, r / (r + np.exp(draw["abundance_coef"][0])))
    exact = special.logsumexp(joint, axis=1)
    assert model.kernels(values).likelihood(values) == pytest.approx(exact.sum(), abs=1e-6)
    np.testing.assert_allclose(model.pointwise(values, draw), exact, atol=1e-6)
    drawn = states_at(model, values, 1500)["abundance"]
    gaps = drawn.mean(axis=0) - special.softmax(joint, axis=1) @ animals
    assert (np.abs(gaps) <= 4.5 * drawn.std(axis=0) / 1500**0.5 + 0.003).all()


@pytest.mark.parametrize("protocol", ["removal", "exact distances from lines"])
def test_open_likelihood_against_brute_force(protocol):
    config = studies.open_sites(protocol, "trend")
    model, draw, table = simulated(config)
    animals = np.arange(90)
    emissions = (
        by_hand(config, model, draw).by_abundance(table, ["site", "period"], animals).reshape(8, 3, -1)
    )
    step = stats.poisson.pmf(animals, np.exp(draw["growth_coef"][0]) * animals[:, None])
    forward = stats.poisson.pmf(animals, np.exp(draw["abundance_coef"][0])) * np.exp(emissions[:, 0])
    for period in (1, 2):
        forward = forward @ step * np.exp(emissions[:, period])
    values = model.parameters.values_from(draw)
    assert model.kernels(values).likelihood(values) == pytest.approx(
        np.log(forward.sum(axis=1)).sum(), abs=1e-5
    )
    np.testing.assert_allclose(model.pointwise(values, draw), np.log(forward.sum(axis=1)), atol=1e-5)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_gradients_in_every_count_model(protocol):
    mixtures = ("poisson", "negative_binomial", "zero_inflated_poisson")
    dynamics = ("constant", "autoregressive", "no_trend", "trend", "ricker", "gompertz")
    configs = [studies.closed(protocol, mixture) for mixture in mixtures] + [studies.trend(protocol)]
    configs += [studies.open_sites(protocol, name) for name in dynamics]
    years = studies.closed(protocol) | {"data": studies.open_sites(protocol)["data"]}
    for config in [*configs, years]:
        assert gradient_error(simulated(config)[0], points=1) < 2e-5, config["options"]


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("study", [studies.closed, studies.open_sites, studies.trend])
def test_summaries_match_plain_numpy(protocol, study):
    model, draw, _ = simulated(study(protocol))
    values = model.parameters.values_from(draw)
    drawn = {name: value[0] for name, value in states_at(model, values, 1).items()}
    rng, animals = np.random.default_rng(1), drawn["abundance"].ravel().astype(int)
    truth = model.protocol.simulate(animals, values, rng).truth
    assert "detection_probability" in truth
    for name in set(truth) - {"total_individuals", "individual_density"}:
        np.testing.assert_allclose(drawn[name], truth[name], rtol=1e-7, err_msg=name)
    checks = model.replicate(values, drawn, rng)[2:]
    assert checks
    for check in checks:
        assert check.observed.sum() == check.replicated.sum() == pytest.approx(check.expected.sum())


def test_missed_groups_are_the_smaller_ones():
    config = studies.closed("groups whose size helps detection")
    config["priors"]["distance_scale_coef"] = ["normal(3.3, 0.01)", "normal(0.8, 0.01)"]
    model, draw, table = simulated(config)
    hand, drawn = by_hand(config, model, draw), states_at(model, model.parameters.values_from(draw), 2000)
    k, mean, sizes = draw["group_size_dispersion"][0], np.exp(draw["group_size_coef"][0]), np.arange(1, 200)
    recorded = integrate.quad_vec(lambda r: hand.density_at(r, 0, hand.read_as(sizes)), 0, 100)[0]
    weights = stats.nbinom.pmf(sizes - 1, k, k / (k + mean)) * (1 - recorded)
    seen = table[(table["visit"] == "1") & (table["count"] > 0)]["group_size"]
    missed_size = (drawn["total_individuals"] - seen.sum()).sum() / (
        drawn["total_abundance"] - len(seen)
    ).sum()
    assert missed_size == pytest.approx(weights @ sizes / weights.sum(), rel=0.01)
    assert missed_size < 0.95 * (1 + mean)
    np.testing.assert_allclose(drawn["individual_density"], drawn["total_individuals"] / (12 * np.pi))


def test_passes_that_were_not_made_catch_nothing_and_say_nothing():
    counts = pd.DataFrame(
        {"site": [1, 1, 1, 2, 2, 2], "pass": [1, 2, 3] * 2, "count": [5, 2, 1, 4, 0, np.nan]}
    )
    model = model_of({"model": "nmixture", "data": {"counts": counts}, "options": {"removal": {"passes": 3}}})
    values = model.parameters.values_from({"abundance_coef": [2.0], "detection_coef": [0.0]})
    expected = stats.poisson.logpmf([5, 2, 1, 4, 0], np.exp(2) * 0.5 ** np.array([1, 2, 3, 1, 2])).sum()
    assert model.kernels(values).likelihood(values) == pytest.approx(expected, rel=1e-12)
    assert model.simulate(values, np.random.default_rng(1)).tables["counts"]["count"].isna().sum() == 1


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("shift", [-800, -60, -25, 25, 60, 800])
def test_extreme_detection_gives_no_false_mode(protocol, shift):
    model, draw, _ = simulated(studies.closed(protocol))
    values = model.parameters.values_from(draw)
    likelihood = model.kernels(values).likelihood
    for rate in set(model.parameters.rates) - {"abundance", "distance_shape", "distance_scale" * (shift > 0)}:
        moved = model.parameters.values_from(draw)
        model.parameters.rates[rate].of(moved)[:] += shift
        assert not likelihood(moved) > likelihood(values) + 5, rate


def test_a_quick_calibration():
    ranks = calibration_ranks(studies.closed("exponential bands with removal"), 30, warmup=200, spacing=3)
    assert uniformity(ranks).min() > 1e-3


@needs_shared
@pytest.mark.parametrize("case", ["ovenbird", "double_observer", "wagtail", "scrub_jay"])
def test_reference_posteriors(case, tmp_path):
    assert_matches_reference(case, tmp_path)


@needs_shared
@pytest.mark.parametrize("case", ["ovenbird", "double_observer", "wagtail", "scrub_jay", "open_removal"])
def test_maximum_likelihood_matches_unmarked(case):
    reference = pd.read_json(CASES / case / "mle.json", typ="series")
    fit = mcmc_engine.fit_mle(CASES / case / "config.yaml")
    assert fit.log_likelihood == pytest.approx(reference["log_likelihood"], abs=0.001)
    for name, expected in reference["variables"].items():
        found = fit.estimates[fit.estimates.index.str.startswith(f"{name}[")]
        assert (np.abs(found["estimate"] - expected) < 0.02 * found["se"]).all()
