import itertools

import numpy as np
import pytest
from open.random_series import RandomSeries
from scipy import special, stats

from mcmc_engine.kernels.compiler.handles import record
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.hmm.open_counts.binding import plane
from mcmc_engine.kernels.hmm.open_counts.pmf import log_factorials, log_transition
from mcmc_engine.parts.count_series import CountSeries

SHAPES = [
    (c.STEADY, c.POISSON),
    (c.STEADY, c.SCALE),
    (c.STEADY, c.ZERO_INFLATED),
    (c.LINEAR, c.NEGATIVE_BINOMIAL),
    (c.RICKER, c.ZERO_INFLATED),
    (c.GOMPERTZ, c.POISSON),
]


def chains_of(form, initial, level, **options):
    return RandomSeries(form, initial, level, removals=initial == c.SCALE, **options)


def assert_exact(series, size):
    expected = sum(series.exact(site, size)[0] for site in range(len(series.removed)))
    assert series.bound.likelihood(series.inputs) == pytest.approx(expected, abs=1e-6)
    assert not series.bound.doubts


def test_likelihood_is_the_sum_over_every_path():
    series = RandomSeries(c.LINEAR, c.POISSON, 1.5, sites=1, periods=3, removals=True)
    (survival, inflow, per_head, _), removed = series.rates[:, 0], series.removed[0]
    first, s1, g1, s2, g2 = np.ogrid[:16, :16, :14, :16, :14]
    kept = [first - removed[0], s1 + g1 - removed[1], s2 + g2 - removed[2]]
    total = stats.poisson.pmf(first, inflow[0]) * (kept[0] >= 0) * (kept[1] >= 0) * (kept[2] >= 0)
    kept = [np.maximum(animals, 0) for animals in kept]
    for t, survivors, recruits in (1, s1, g1), (2, s2, g2):
        total = total * stats.binom.pmf(survivors, kept[t - 1], survival[t])
        total = total * stats.poisson.pmf(recruits, inflow[t] + per_head[t] * kept[t - 1])
    for t, count, logit in zip(series.unit, series.counts, series.logits):
        total = total * stats.binom.pmf(count, kept[t], special.expit(logit))
    assert series.bound.likelihood(series.inputs) == pytest.approx(np.log(total.sum()), abs=1e-6)


@pytest.mark.parametrize(("form", "initial"), SHAPES)
def test_small_counts_match_dense_matrices(form, initial):
    series = chains_of(form, initial, 5, sites=11)
    assert_exact(series, 90)


@pytest.mark.parametrize(("form", "initial"), SHAPES)
def test_large_counts_match_dense_matrices(form, initial):
    series = chains_of(form, initial, 240, sites=2, periods=3)
    assert_exact(series, 620)
    assert series.is_windowed()


@pytest.mark.parametrize(("form", "initial"), [SHAPES[0], *SHAPES[2:4]])
@pytest.mark.parametrize("survival", [0.3, 0.6, 0.95])
def test_windows_and_wide_batches_agree(form, initial, survival):
    found = []
    for most_states in (256, c.MOST_STATES):
        series = chains_of(form, initial, 200, sites=8, survival=survival, most_states=most_states)
        scores = np.zeros(series.inputs.size)
        total = series.bound.likelihood(series.inputs, scores)
        plane.py_func(scores, series.bound.data.cells, c.CROWDING)[:] = 0  # these forms have none
        found.append([total, *scores])
        assert series.is_windowed() == (most_states == 256)
    assert found[0] == pytest.approx(found[1], abs=1e-4)


@pytest.mark.parametrize(
    ("level", "size", "factor"), [(4, 150, 0.1), (4, 150, 6), (220, 700, 0.5), (200, 700, 1.7)]
)
def test_the_range_follows_rates_that_are_far_from_the_data(level, size, factor):
    series = RandomSeries(c.STEADY, c.POISSON, level, sites=2, periods=3)
    series.rates[c.INFLOW] *= factor
    series.logits -= 1
    series.load()
    assert_exact(series, size)


@pytest.mark.parametrize("survival", [0.3, 0.97])
def test_a_vague_first_size_that_is_seldom_seen_is_summed_exactly(survival):
    series = RandomSeries(c.STEADY, c.SCALE, 4, sites=2, periods=2, survival=survival, most_states=1000)
    series.logits[:] = -3.3
    series.load()
    assert_exact(series, 1000)
    assert max(kept.size.max() for kept in series.bound.likelihood.data.kept) > 256


def test_detection_so_sure_that_its_odds_overflow():
    present, unit, counts = np.ones((1, 2)), np.array([0, 0, 0, 1]), np.array([3.0, 3.0, 3.0, 2.0])
    bound = CountSeries(present, unit, counts, c.STEADY, c.POISSON).bind()
    inputs, cells = bound.data.inputs, bound.data.cells
    inputs[c.INFLOW * cells + bound.data.cell[0]], inputs[-5:-1] = [4.0, 1.5], [300.0, 300.0, 300.0, 0.0]
    expected = stats.poisson.logpmf(3, 4.0) + stats.poisson.logpmf(2, 0.75)
    assert bound.likelihood(inputs) == pytest.approx(expected, abs=1e-7)


def test_narrow_steps_between_large_counts():
    assert_exact(RandomSeries(c.STEADY, c.POISSON, 300, sites=2, periods=3, survival=0.99), 560)


@pytest.mark.parametrize("level", [5, 300, 20_000])
@pytest.mark.parametrize(("form", "initial"), SHAPES)
def test_scores_match_finite_differences(form, initial, level):
    series, rng = chains_of(form, initial, level), np.random.default_rng(2)
    scores = np.zeros(series.inputs.size)
    series.bound.likelihood(series.inputs, scores)
    rates, logits, shape = series.rates.copy(), series.logits.copy(), series.shape
    by_rate = scores[: 4 * series.bound.data.cells].reshape(4, -1)[:, series.series.cell]
    for part in range(6):
        along = rng.standard_normal(rates.shape[1:]) * (rates[min(part, 3)] != 0) * (part < 4)
        along[:, 0] *= initial != c.SCALE
        by_visit, ends = rng.standard_normal(logits.size) * (part == 4), []
        for step in (1e-4, -1e-4):
            series.rates, plane = rates.copy(), min(part, 3)
            series.rates[plane] *= np.exp(step * along)
            series.logits, series.shape = logits + step * by_visit, shape * (1 + step * (part == 5))
            series.load()
            ends.append(series.bound.likelihood(series.inputs))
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
        series, drawn = RandomSeries(c.LINEAR, c.POISSON, level), []
        for detour in (0.0, 0.0, 0.3):
            series.inputs[-2] += detour
            series.bound.likelihood(series.inputs)
            series.load()
            record(series.bound.states.handle, np.random.default_rng(1), series.bound.data.drawn)
            drawn.append(series.bound.data.drawn.copy())
        fresh = RandomSeries(c.LINEAR, c.POISSON, level).bound
        record(fresh.states.handle, np.random.default_rng(1), fresh.data.drawn)
        assert all(np.array_equal(fresh.data.drawn, other) for other in drawn)


@pytest.mark.parametrize("form", [c.RICKER, c.GOMPERTZ])
def test_a_population_that_booms_or_is_absent(form):
    """The smoother follows the boom, and nearly all of the posterior lies at 0."""
    growth, capacity, rate, detection = np.array([6.0, 2.8, 4.9]), 200.0, 1.2, 0.09
    animals = np.arange(1500.0)
    density, full = (animals, capacity) if form == c.RICKER else (np.log1p(animals), np.log1p(capacity))
    mass = stats.poisson.pmf(animals, rate) * (1 - detection) ** (2 * animals)
    for r in growth:
        means = animals * np.exp(r * (1 - density / full))
        mass = mass @ stats.poisson.pmf(animals, means[:, None]) * (1 - detection) ** (2 * animals)
    series = CountSeries(np.ones((1, 4), bool), np.arange(4).repeat(2), np.zeros(8), form, c.POISSON)
    bound = series.bind(most_states=0)
    inputs, cells, cell = bound.data.inputs, bound.data.cells, bound.data.cell[0]
    plane(inputs, cells, c.INFLOW)[cell[0]] = rate
    plane(inputs, cells, c.PER_HEAD)[cell[1:]] = np.exp(growth)
    plane(inputs, cells, c.CROWDING)[cell[1:]] = growth / full
    inputs[c.RATES * cells : -1] = special.logit(detection)
    assert bound.likelihood(inputs) == pytest.approx(np.log(mass.sum()), abs=1e-6)
