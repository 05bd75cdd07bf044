"""Likelihoods in blocks, and the threads that share them within a chain."""

import threading

import numpy as np
import pytest
from support import EXAMPLES, model_of

import mcmc_engine
from mcmc_engine.inference.target import Target
from mcmc_engine.kernels.compiler.handles import Density
from mcmc_engine.kernels.compiler.jit import bound_kernel
from mcmc_engine.kernels.threads.blocks import sum_blocks
from mcmc_engine.parts import blocks
from mcmc_engine.trace import posterior_of

STUDIES = {
    "closed": ("nmixture/config.yaml", {}),
    "negative binomial": ("nmixture/config.yaml", {"options.mixture": "negative_binomial"}),
    "zero-inflated": ("nmixture/config.yaml", {"options.mixture": "zero_inflated_poisson"}),
    "open": ("open_nmixture/config.yaml", {"options.mixture": "negative_binomial", "options.forecast": 2}),
    "recaptures": ("cjs/config.yaml", {}),
    "multistate": ("cjs/multistate.yaml", {}),
    "recoveries": ("cjs/recoveries.yaml", {}),
}


def cut_small_studies(monkeypatch):
    monkeypatch.setattr(blocks, "_LEAST_MICROSECONDS", 1e-9)
    monkeypatch.setattr(blocks, "_COUNTS", (2, 4))


def target_of(study):
    config, settings = STUDIES[study]
    return Target(model_of(EXAMPLES / config, settings))


def evaluated(target, position):
    gradient = np.zeros(position.size)
    return np.append(target.density(position, gradient), gradient)


@pytest.mark.parametrize("study", STUDIES)
def test_the_blocks_add_up_to_the_whole_likelihood_whoever_works_on_them(study, monkeypatch):
    whole = target_of(study)
    cut_small_studies(monkeypatch)
    before = set(blocks._IN_USE)
    cut = target_of(study)
    assert set(blocks._IN_USE) - before
    for position in whole.position + np.random.default_rng(1).normal(0, 0.3, (3, whole.position.size)):
        alone = evaluated(cut, position)
        np.testing.assert_allclose(alone, evaluated(whole, position), rtol=1e-7, atol=1e-7)
        with blocks.using_spare_cores(2):
            assert {evaluated(cut, position).tobytes() for _ in range(30)} == {alone.tobytes()}
            assert cut.density(position) == pytest.approx(alone[0])


def test_the_blocks_of_an_open_study_draw_each_site_in_its_own_place(monkeypatch):
    def draws_of(target):
        target.values_at(target.position)
        rng = np.random.default_rng(1)
        states = [target.draw_states(rng) for _ in range(400)]
        return np.array([np.append(each["abundance"], each["survivors"]) for each in states])

    whole = draws_of(target_of("open"))
    cut_small_studies(monkeypatch)
    cut = draws_of(target_of("open"))
    error = np.sqrt((whole.var(axis=0) + cut.var(axis=0) + 0.05) / len(cut))
    assert np.abs((cut.mean(axis=0) - whole.mean(axis=0)) / error).max() < 5


def test_a_small_study_is_not_cut():
    assert target_of("closed").kernels.likelihood.function is not sum_blocks


@pytest.mark.parametrize("study", ["closed", "open", "recaptures"])
def test_draws_do_not_depend_on_the_threads_even_when_a_run_is_resumed(study, monkeypatch, tmp_path):
    def stored(trace):
        file = posterior_of(trace).file
        return {name: file.read(name).tobytes() for name in file.variables}

    def run(threads, draws):
        settings = STUDIES[study][1] | {"sampling.chains": 1, "sampling.warmup": 30, "sampling.draws": draws}
        path = tmp_path / f"{threads}-{draws}.h5"
        return mcmc_engine.run(
            EXAMPLES / STUDIES[study][0], path, settings=settings, threads=threads, quiet=True
        )

    cut_small_studies(monkeypatch)
    counts, start = [], blocks.with_helpers
    monkeypatch.setattr(blocks, "with_helpers", lambda count: counts.append(count) or start(count))
    expected = stored(run(1, 40))
    assert counts == []
    assert stored(run(2, 40)) == expected
    assert stored(mcmc_engine.resume(run(3, 20).path, 40, threads=2, quiet=True)) == expected
    assert set(counts) == {1, 2}


@bound_kernel
def slow_square(values, gradient, data):
    if values[0] < 0:
        raise ValueError("a negative value")
    total = 0.0
    for i in range(data[0]):
        total += np.sqrt(values[0] + i)
    return values[0] ** 2 if total > 0 else 0.0


def test_an_error_in_any_block_reaches_the_caller_and_the_helpers_end():
    others = set(threading.enumerate())
    cut = blocks.Blocks(np.arange(6)[:, None])
    total = cut.bind(lambda *_: Density(slow_square, (100_000,)))
    with blocks.using_spare_cores(2):
        helpers = set(threading.enumerate()) - others
        assert len(helpers) >= 2
        for block in list(range(6)) * 5:
            with pytest.raises(ValueError, match="a negative value"):
                total(np.where(np.arange(6) == block, -1.0, 1.0))
            assert total(np.arange(6.0)) == 55
    assert not any(helper.is_alive() for helper in helpers)
