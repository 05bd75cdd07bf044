"""What a notebook is handed: HTML, and ArviZ's groups."""

from html import escape

import numpy as np
import pytest
from support import EXAMPLES

import mcmc_engine
from mcmc_engine.analysis import exporting, notebook
from mcmc_engine.analysis.verdict import Verdict
from mcmc_engine.errors import Finding


def test_a_trace_shows_its_estimates_and_verdict_with_labels_as_text(monitored):
    page = monitored._repr_html_()
    assert all(f"<th>{escape(name)}</th>" in page for name in monitored.summary().index)
    assert escape(monitored.verdict().headline) in page
    labelled = notebook.estimates(monitored.summary("abundance_effects"))
    assert "&lt;script&gt;" in labelled and "<script>" not in labelled


def test_a_verdict_lists_its_findings_as_text():
    page = Verdict("No.", [Finding("a", "<script>")], [Finding("b", "x & y")], [])._repr_html_()
    assert "Problem:</strong> &lt;script&gt;" in page and "Warning:</strong> x &amp; y" in page


def test_a_comparison_shows_its_table_and_conclusion(clumped):
    comparison = mcmc_engine.compare({"<i>": clumped[0], "negbin": clumped[1]}, draws=400)
    page = comparison._repr_html_()
    assert page.index("<th>negbin</th>") < page.index("<th>&lt;i&gt;</th>") and "<i>" not in page
    assert f"{comparison.table['elpd_loo'].iloc[0]:.1f}" in page and escape(comparison.conclusion) in page


@pytest.fixture(scope="module")
def pooled(fit):
    """Animals with the same history share one row of the likelihood."""
    config = EXAMPLES / "robust_design/first_capture.yaml"
    return fit(config, sampling__draws=250, sampling__warmup=300)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["birds", "pooled"])
def test_arviz_s_loo_agrees_with_ours(request, name):
    arviz, trace = pytest.importorskip("arviz"), request.getfixturevalue(name)
    ours, theirs = mcmc_engine.compare(trace), arviz.loo(trace.to_arviz(log_likelihood=True))
    assert theirs["n_data_points"] == ours.pointwise["weight"].sum()
    assert theirs["elpd_loo"] == pytest.approx(ours.table["elpd_loo"].iloc[0], abs=0.05)
    assert "log_likelihood" not in trace.to_arviz()


def test_a_large_log_likelihood_keeps_the_numbers_of_its_draws(birds, monkeypatch):
    pytest.importorskip("arviz")
    whole = birds.to_arviz(log_likelihood=True).log_likelihood["data"]
    monkeypatch.setattr(exporting, "_MOST_LOG_LIKELIHOODS", 1)
    thinned = birds.to_arviz(log_likelihood=True).log_likelihood["data"]
    assert thinned.sizes["draw"] == 100
    np.testing.assert_array_equal(thinned, whole.sel(draw=thinned["draw"]))
