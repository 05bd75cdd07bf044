import itertools

import numpy as np
import pytest
from open.random_chains import RandomChains
from scipy import special, stats

from mcmc_engine.kernels.counts import cells as c
from mcmc_engine.kernels.counts.binding import plane
from mcmc_engine.kernels.counts.pmf import log_factorials, log_transition
from mcmc_engine.kernels.handles import record

SHAPES = [
    (c.STEADY, c.POISSON),
    (c.STEADY, c.SCALE),
    (c.STEADY, c.ZERO_INFLATED),
    (c.LINEAR, c.NEGATIVE_BINOMIAL),
    (c.RICKER, c.ZERO_INFLATED),
    (c.GOMPERTZ, c.POISSON),
]


def chains_of(form, initial, level, **options):
    return RandomChains(form, initial, level, removals=initial == c.SCALE, **options)


def assert_exact(chains, size):
    expected = sum(chains.exact(site, size)[0] for site in range(len(chains.removed)))
    assert chains.bound.likelihood(chains.inputs) == pytest.approx(expected, abs=1e-6)
    assert not chains.bound.doubts


def test_likelihood_is_the_sum_over_every_path():
    chains = RandomChains(c.LINEAR, c.POISSON, 1.5, sites=1, periods=3, removals=True)
    (survival, inflow, per_head, _), removed = chains.rates[:, 0], chains.removed[0]
    first, s1, g1, s2, g2 = np.ogrid[:16, :16, :14, :16, :14]
    kept = [first - removed[0], s1 + g1 - removed[1], s2 + g2 - removed[2]]
    total = stats.poisson.pmf(first, inflow[0]) * (kept[0] >= 0) * (kept[1] >= 0) * (kept[2] >= 0)
    kept = [np.maximum(animals, 0) for animals in kept]
    for t, survivors, recruits in (1, s1, g1), (2, s2, g2):
        total = total * stats.binom.pmf(survivors, kept[t - 1], survival[t])
        total = total * stats.poisson.pmf(recruits, inflow[t] + per_head[t] * kept[t - 1])
    for t, count, logit in zip(chains.unit, chains.counts, chains.logits):
        total = total * stats.binom.pmf(count, kept[t], special.expit(logit))
    assert chains.bound.likelihood(chains.inputs) == pytest.approx(np.log(total.sum()), abs=1e-6)


@pytest.mark.parametrize(("form", "initial"), SHAPES)
def test_small_counts_match_dense_matrices(form, initial):
    chains = chains_of(form, initial, 5, sites=11)
    assert_exact(chains, 90)


@pytest.mark.parametrize(("form", "initial"), SHAPES)
def test_large_counts_match_dense_matrices(form, initial):
    chains = chains_of(form, initial, 240, sites=2, periods=3)
    assert_exact(chains, 620)
    assert chains.is_windowed()


@pytest.mark.parametrize(("form", "initial"), [SHAPES[0], *SHAPES[2:4]])
@pytest.mark.parametrize("survival", [0.3, 0.6, 0.95])
def test_windows_and_wide_batches_agree(form, initial, survival):
    found = []
    for most_states in (256, c.MOST_STATES):
        chains = chains_of(form, initial, 280, sites=8, survival=survival, most_states=most_states)
        scores = np.zeros(chains.inputs.size)
        total = chains.bound.likelihood(chains.inputs, scores)
        plane.py_func(scores, chains.bound.data.cells, c.CROWDING)[:] = 0  # these forms have none
        found.append([total, *scores])
        assert chains.is_windowed() == (most_states == 256)
    assert found[0] == pytest.approx(found[1], abs=1e-4)


@pytest.mark.parametrize(
    ("level", "size", "factor"), [(4, 150, 0.1), (4, 150, 6), (220, 700, 0.5), (200, 700, 1.7)]
)
def test_the_range_follows_rates_that_are_far_from_the_data(level, size, factor):
    chains = RandomChains(c.STEADY, c.POISSON, level, sites=2, periods=3)
    chains.rates[c.INFLOW] *= factor
    chains.logits -= 1
    chains.load()
    assert_exact(chains, size)


@pytest.mark.parametrize("survival", [0.3, 0.97])
def test_a_vague_first_size_that_is_seldom_seen_is_summed_exactly(survival):
    chains = RandomChains(c.STEADY, c.SCALE, 4, sites=2, periods=2, survival=survival, most_states=1000)
    chains.logits[:] = -3.3
    chains.load()
    assert_exact(chains, 1000)
    assert max(kept.size.max() for kept in chains.bound.likelihood.data.kept) > 256


def test_narrow_steps_between_large_counts():
    assert_exact(RandomChains(c.STEADY, c.POISSON, 300, sites=2, periods=3, survival=0.99), 560)


@pytest.mark.parametrize("level", [5, 300, 20_000])
@pytest.mark.parametrize(("form", "initial"), SHAPES)
def test_scores_match_finite_differences(form, initial, level):
    chains, rng = chains_of(form, initial, level), np.random.default_rng(2)
    scores = np.zeros(chains.inputs.size)
    chains.bound.likelihood(chains.inputs, scores)
    rates, logits, shape = chains.rates.copy(), chains.logits.copy(), chains.shape
    by_rate = scores[: 4 * chains.bound.data.cells].reshape(4, -1)[:, chains.chains.cell]
    for part in range(6):
        along = rng.standard_normal(rates.shape[1:]) * (rates[min(part, 3)] != 0) * (part < 4)
        along[:, 0] *= initial != c.SCALE
        by_visit, ends = rng.standard_normal(logits.size) * (part == 4), []
        for step in (1e-4, -1e-4):
            chains.rates, plane = rates.copy(), min(part, 3)
            chains.rates[plane] *= np.exp(step * along)
            chains.logits, chains.shape = logits + step * by_visit, shape * (1 + step * (part == 5))
            chains.load()
            ends.append(chains.bound.likelihood(chains.inputs))
        to_score = [1 / (1 - rates[0]), 1, 1, rates[3]][plane]
        expected = (by_rate[plane] * along * to_score).sum() + scores[-1 - logits.size : -1] @ by_visit
        expected += scores[-1] * shape * (part == 5)
        assert (ends[0] - ends[1]) / 2e-4 == pytest.approx(expected, rel=1e-3, abs=2e-3)


def test_one_transition_matches_a_convolution():
    for before, survival, mean in itertools.product([0, 3, 400, 9000], [0, 0.3, 0.97], [0.2, 700]):
        after = round(before * survival + mean) + 2
        survivors = np.arange(after + 1)
        terms = stats.binom.pmf(survivors, before, survival) * stats.poisson.pmf(after - survivors, mean)
        found = log_transition(log_factorials(), float(before), float(after), float(survival), float(mean))
        assert found == pytest.approx((np.log(terms.sum()), terms @ survivors / terms.sum()), abs=1e-5)


def test_a_draw_is_the_same_whatever_was_evaluated_before():
    for level in (5, 300):
        chains, drawn = RandomChains(c.LINEAR, c.POISSON, level), []
        for detour in (0.0, 0.0, 0.3):
            chains.inputs[-2] += detour
            chains.bound.likelihood(chains.inputs)
            chains.load()
            record(chains.bound.states.handle, np.random.default_rng(1), chains.bound.data.drawn)
            drawn.append(chains.bound.data.drawn.copy())
        fresh = RandomChains(c.LINEAR, c.POISSON, level).bound
        record(fresh.states.handle, np.random.default_rng(1), fresh.data.drawn)
        assert all(np.array_equal(fresh.data.drawn, other) for other in drawn)
