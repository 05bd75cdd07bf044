"""A stored run goes on in the same posterior, whatever has become of the sampler that began it."""

import h5py
import numpy as np
import pytest
from store_fixtures import STUDIES
from support import EXAMPLES

import mcmc_engine
from mcmc_engine import InputError
from mcmc_engine.inference import layout
from mcmc_engine.inputs import expressions
from mcmc_engine.parts import closed_abundance
from mcmc_engine.samplers.adaptation import AdaptiveStep
from mcmc_engine.trace import posterior_of
from mcmc_engine.variables import Variable

FIRST, LENGTH = 20, 1000


def fit(path, study="random_effects", draws=FIRST):
    config, settings = STUDIES[study]
    sampling = {"sampling.chains": 2, "sampling.warmup": 400, "sampling.draws": draws, "sampling.seed": 3}
    return mcmc_engine.run(EXAMPLES / config, path, settings=settings | sampling, quiet=True)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("unbroken") / "run.h5", draws=LENGTH)


def one_more_tuning_number(monkeypatch):
    build = AdaptiveStep.__init__

    def with_more(step, *arguments, **keywords):
        build(step, *arguments, **keywords)
        step.state["one_more"] = np.ones(1)

    monkeypatch.setattr(AdaptiveStep, "__init__", with_more)


def rescaled_coordinates(monkeypatch):
    """Every array keeps its name and shape, so only the density can tell."""
    build = layout._scalars

    def rescaled(*arguments):
        scalars = build(*arguments)
        return scalars._replace(scales=1.2 * scalars.scales)

    monkeypatch.setattr(layout, "_scalars", rescaled)


def a_new_version(monkeypatch):
    monkeypatch.setattr(AdaptiveStep, "version", AdaptiveStep.version + 1)


@pytest.mark.parametrize("change", [one_more_tuning_number, rescaled_coordinates, a_new_version])
def test_it_warms_up_again_and_records_the_seam(change, unbroken, tmp_path, monkeypatch):
    before = fit(tmp_path / "run.h5")["abundance_coef"].values
    change(monkeypatch)
    trace = mcmc_engine.resume(tmp_path / "run.h5", LENGTH, quiet=True)
    np.testing.assert_array_equal(trace["abundance_coef"][:, :FIRST], before)
    assert [seam["draws"] for seam in posterior_of(trace).file.seams] == [[FIRST, FIRST]]
    assert any("warmed up again" in note for note in trace.verdict().notes)
    ours, theirs = trace.summary(), unbroken.summary()
    assert (abs(ours["mean"] - theirs["mean"]) < 4.5 * np.hypot(ours["mcse"], theirs["mcse"])).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.25)
    again = mcmc_engine.resume(trace.path, LENGTH + 10, quiet=True)
    assert len(posterior_of(again).file.seams) == 1


def test_an_unchanged_sampler_leaves_no_seam(unbroken, tmp_path):
    trace = mcmc_engine.resume(fit(tmp_path / "run.h5").path, LENGTH, quiet=True)
    assert not posterior_of(trace).file.seams
    np.testing.assert_array_equal(trace["abundance_effects"], unbroken["abundance_effects"])


def test_a_changed_likelihood_is_refused(tmp_path, monkeypatch):
    path = fit(tmp_path / "run.h5", "nmixture").path
    content, data = path.read_bytes(), closed_abundance.ClosedAbundance._data

    def miscounted(part, values):
        right = data(part, values)
        return right._replace(sites=right.sites._replace(counts=right.sites.counts + 1))

    monkeypatch.setattr(closed_abundance.ClosedAbundance, "_data", miscounted)
    with pytest.raises(InputError, match=r"model has changed.*log-likelihood"):
        mcmc_engine.resume(path, 50, quiet=True)
    assert path.read_bytes() == content


def test_a_model_that_yields_more_keeps_to_the_variables_of_the_file(tmp_path, monkeypatch):
    expected = fit(tmp_path / "whole.h5", "nmixture", 50)
    path, build = fit(tmp_path / "run.h5", "nmixture").path, closed_abundance.ClosedAbundance.__init__

    def with_more(part, *arguments):
        build(part, *arguments)
        part.variables.append(Variable("nothing", {"none": []}, group="fields"))
        part.field_stride = 7

    monkeypatch.setattr(closed_abundance.ClosedAbundance, "__init__", with_more)
    trace = mcmc_engine.resume(path, 50, quiet=True)
    assert trace.variables == expected.variables
    np.testing.assert_array_equal(trace["abundance"], expected["abundance"])


@pytest.mark.parametrize(
    "term", ["scale(elevation)", "poly(elevation, 2)", "bs(elevation, 4)", "ns(elevation, 3)"]
)
def test_a_run_keeps_its_centres_and_knots(term, tmp_path, monkeypatch):
    settings = {"formulas.abundance": f"~ {term} + habitat", "sampling.draws": 20, "sampling.warmup": 50}
    trace = mcmc_engine.run(
        EXAMPLES / "nmixture/config.yaml", tmp_path / "run.h5", settings=settings, quiet=True
    )
    new = {"elevation": [600, 1100], "habitat": "forest"}
    expected = trace.predict(new, "abundance")
    monkeypatch.setattr(expressions.Evaluator, "_sample", lambda *_: np.arange(50.0))
    assert mcmc_engine.open_trace(trace.path).predict(new, "abundance").equals(expected)


def test_a_flipped_bit_is_noticed(tmp_path):
    path = fit(tmp_path / "run.h5", "nmixture").path
    with h5py.File(path) as file:
        offset = file["posterior/total_abundance"].id.get_offset()
    content = bytearray(path.read_bytes())
    content[offset + 8 * (FIRST + 3) + 1] ^= 1
    path.write_bytes(content)
    for use in (lambda: mcmc_engine.open_trace(path).summary(), lambda: mcmc_engine.resume(path, 50)):
        with pytest.raises(InputError, match="total_abundance in chain 1 have been damaged"):
            use()
    assert len(mcmc_engine.open_trace(path).summary("detection_coef")) == 2


@pytest.mark.parametrize("locking", [None, False])
def test_a_file_that_another_library_holds_open(locking, tmp_path):
    path = fit(tmp_path / "run.h5", "nmixture").path
    with h5py.File(path, locking=locking):
        assert len(mcmc_engine.open_trace(path).summary())
        assert mcmc_engine.resume(path, 50, quiet=True)["total_abundance"].shape == (2, 50)


def test_the_spatiotemporal_samplers_report_their_divergences(tmp_path):
    trace = fit(tmp_path / "run.h5", "spatiotemporal", 200)
    assert trace["diverging"].shape == (2, 200) and trace["n_steps"].min() >= 2
    assert 0.6 < trace["acceptance_rate"].mean() <= 1
