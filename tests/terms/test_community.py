"""A community is its species' own models, joined by their rates."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import ROOT

import mcmc_engine
from mcmc_engine import InputError
from mcmc_engine.inference.calibration import gradient_error
from mcmc_engine.inference.target import Target
from mcmc_engine.models.loading import build_model, load_study

SPECIES = ["jay", "owl", "tit"]


def records(passes=False):
    """Only what was seen, in no order, with every survey in `visits`."""
    rng = np.random.default_rng(1)
    axes = {"site": range(7), "period": [1, 2, 3], "visit": [1, 2], "taxon": SPECIES}
    axes |= {"pass": [1, 2]} if passes else {}
    rows = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    rows = rows.assign(count=rng.poisson(0.8, len(rows))).query("site + period + visit != 5")
    visits = rows[["site", "period", "visit"]].drop_duplicates()
    return {
        "counts": rows.query("count > 0").sample(frac=1, random_state=1),
        "visits": visits.assign(wind=rng.normal(size=len(visits))),
        "sites": pd.DataFrame({"site": range(8), "z": rng.normal(size=8)}),
    }


def model_of(model, data, formulas, **options):
    return build_model(load_study({"model": model, "data": data, "formulas": formulas, "options": options}))


def log_likelihood(model, draw):
    values = model.parameters.values_from(draw)
    return model.kernels(values).likelihood(values)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("nmixture", {"mixture": "negative_binomial"}),
        ("nmixture", {"removal": {"passes": 2}}),
        ("open_nmixture", {"forecast": 1}),
    ],
)
def test_the_likelihood_is_the_sum_of_the_species_own(name, options):
    data, rng = records("removal" in options), np.random.default_rng(2)
    formulas = {"abundance": "~ z + (1 + z || taxon)", "detection": "~ wind + (1 | taxon)"}
    whole = model_of(name, data, formulas, community="taxon", **options)
    draw = whole.draw_prior(rng, {"abundance_coef": [0.8, 0.2], "abundance_sd": 0.3})
    draw |= {"recruitment_coef": np.zeros(1)} if name == "open_nmixture" else {}
    values, total = whole.parameters.values_from(draw), 0.0
    truth = whole.simulate(values, rng).truth
    for k, species in enumerate(SPECIES):
        own = data | {"counts": data["counts"].query(f"taxon == '{species}'")}
        alone = model_of(name, own, {"abundance": "~ z", "detection": "~ wind"}, **options)
        given = {key: draw[key] for key in alone.parameters.all}
        given["abundance_coef"] = draw["abundance_coef"] + draw["abundance_effects"][k::3]
        given["detection_coef"] = draw["detection_coef"] + [draw["detection_effects"][k], 0]
        given |= {"dispersion": draw["dispersion"][k]} if "dispersion" in draw else {}
        np.testing.assert_allclose(truth["abundance_species_coef"][:, k], given["abundance_coef"])
        total += log_likelihood(alone, given)
    assert log_likelihood(whole, draw) == pytest.approx(total)
    assert whole.pointwise(values, {}).sum() == pytest.approx(total)
    assert gradient_error(whole, points=1) < 1e-5

    target = Target(whole)
    target.values[:] = values
    drawn, surveys = target.draw_states(rng), whole.surveys
    assert (drawn["abundance"].ravel()[surveys.unit] >= surveys.counts).all()
    np.testing.assert_array_equal(drawn["total_abundance"], drawn["abundance"].sum(axis=0))
    np.testing.assert_array_equal(drawn["richness"], (drawn["abundance"] > 0).sum(axis=-1))
    np.testing.assert_allclose(drawn["abundance_species_coef"], truth["abundance_species_coef"])


def test_traits_count_towards_a_species_own_coefficients_and_factors_give_correlations():
    data = records() | {"species": pd.DataFrame({"taxon": ["tit", "owl", "jay"], "mass": [1.0, 9.0, 4.0]})}
    formulas = {"abundance": "~ z * mass + (1 + z | taxon) + latent(site, rank = 2)"}
    model, rng = model_of("nmixture", data, formulas, community="taxon"), np.random.default_rng(1)
    assert gradient_error(model, points=1) < 1e-5
    draw, target = model.draw_prior(rng, {"abundance_coef": [0.1, 0.2, 0.03, 0.04]}), Target(model)
    target.values[:] = values = model.parameters.values_from(draw)
    np.testing.assert_allclose(target.values_at(target.position_of(values)), values, atol=1e-9)
    drawn, mass = target.draw_states(rng), np.array([4, 9, 1])
    own = np.array([0.1 + 0.03 * mass, 0.2 + 0.04 * mass]) + draw["abundance_effects"][:6].reshape(2, 3)
    np.testing.assert_allclose(drawn["abundance_species_coef"], own)
    loadings = draw["abundance_effects"][6:12].reshape(2, 3)
    expected = np.corrcoef(np.vstack([loadings, -loadings]).T)
    np.testing.assert_allclose(drawn["residual_correlation"], expected)


def test_species_may_be_numbered_from_zero():
    data = records()
    data["counts"]["taxon"] = data["counts"]["taxon"].map(SPECIES.index)
    model = model_of("nmixture", data, {}, community="taxon")
    assert list(model.variables[0].dimensions["species"]) == ["0", "1", "2"]


def test_faults_are_explained():
    data = records()
    with pytest.raises(InputError, match='no column "guild"'):
        model_of("nmixture", data, {}, community="guild")
    with pytest.raises(InputError, match="two labels or more"):
        model_of("nmixture", data | {"counts": data["counts"].query("taxon == 'owl'")}, {}, community="taxon")
    unnamed = data["counts"].assign(taxon=["", *data["counts"]["taxon"][1:]])
    with pytest.raises(InputError, match="animals were counted here"):
        model_of("nmixture", data | {"counts": unnamed}, {}, community="taxon")
    traits = {"species": pd.DataFrame({"taxon": ["tit", "owl"], "mass": [1, 2]})}
    with pytest.raises(InputError, match=r'no row to give "mass" for .*jay'):
        model_of("nmixture", data | traits, {"abundance": "~ mass"}, community="taxon")


def test_the_picture_of_all_species_has_their_trends(tmp_path):
    config = {"model": "nmixture", "data": records(), "formulas": {"abundance": "~ rw1(period, by = taxon)"}}
    config |= {"options": {"community": "taxon"}, "sampling": {"chains": 1, "warmup": 60, "draws": 50}}
    trace = mcmc_engine.run(config, tmp_path / "run.h5", quiet=True)
    _, trends = trace.plot.species(ax=Figure().subplots()).figure.axes
    expected = trace.derive("total_abundance", trend=True).query("quantity == 'percent_per_step'")
    np.testing.assert_allclose(trends.collections[-1].get_offsets()[:, 0], expected["q50"])


def test_a_density_of_all_species_counts_each_site_once(tmp_path):
    data = records()
    data["sites"]["area"] = 2.5
    config = {"model": "nmixture", "data": data, "options": {"community": "taxon"}}
    config["sampling"] = {"chains": 1, "warmup": 30, "draws": 10}
    trace = mcmc_engine.run(config, tmp_path / "run.h5", quiet=True)
    by_species = trace["abundance"].mean("site")
    for per, size in (("area", 2.5), ("site", 1)):
        together = trace.derive("abundance", sum_over="species", per=per, draws=True)["density"]
        np.testing.assert_allclose(together, by_species.sum("species") / size)
        apart = trace.derive("abundance", per=per, draws=True)["density"]
        np.testing.assert_allclose(apart, by_species / size)


def test_a_run_is_reported_predicted_and_simulated(tmp_path):
    settings = {"sampling.chains": 2, "sampling.warmup": 150, "sampling.draws": 100}
    config = ROOT / "configs/nmixture/community/config.yaml"
    mcmc_engine.run(config, tmp_path / "run.h5", settings=settings, quiet=True)
    trace = mcmc_engine.open_trace(tmp_path / "run.h5")
    assert trace["abundance"].dims == ("chain", "draw", "site", "species")
    page = trace.report(tmp_path / "run.html").read_text(encoding="utf-8")
    assert page.split('alt="')[1].startswith("All species")
    rows = trace.predict({"cover": 0.5, "species": ["Wren", "Dodo"], "site": 1}, "abundance")
    assert rows["random"].tolist() == ["fitted", "partly new"]
    again = build_model(load_study(mcmc_engine.simulate(trace, seed=1).config))
    assert again.surveys.counts.size == 60 * 3 * 8
