import numpy as np
import pytest
from matplotlib.figure import Figure

import mcmc_engine
from mcmc_engine import InputError
from mcmc_engine.parts.results import Maps
from mcmc_engine.trace import posterior_of


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_a_series_shows_the_medians_and_the_counts_at_their_years(monitored, monitoring, ax):
    assert monitored.plot.series(ax=ax) is ax
    medians, counts = ax.lines
    np.testing.assert_array_equal(medians.get_xdata(), [2008, 2009, 2010, 2012, 2013])
    np.testing.assert_allclose(medians.get_ydata(), monitored.summary("total_abundance")["q50"])
    largest = monitoring["data"]["counts"].groupby(["period", "site"])["count"].max()
    np.testing.assert_array_equal(counts.get_ydata(), largest.groupby("period").sum())


def test_an_effect_is_the_prediction_along_the_covariate(birds, ax):
    forest, meadow = birds.plot.effect("abundance", "elevation", ax).lines
    for habitat, line in {"forest": forest, "meadow": meadow}.items():
        predicted = birds.predict({"elevation": line.get_xdata(), "habitat": habitat})
        np.testing.assert_allclose(line.get_ydata(), predicted["q50"])


def test_an_effect_of_dates(fit, counts_of, ax, draws_of):
    config = counts_of(np.arange(20) % 5 + 2, 0.6)
    config["data"]["counts"]["day"] = np.datetime_as_string(np.datetime64("2021-05-01") + np.arange(60) % 31)
    trace = fit(config, formulas__detection="~ yday(day)", sampling__draws=100)
    (line,) = trace.plot.effect("detection", ax=ax).lines
    assert line.get_xdata()[-1] == np.datetime64("2021-05-31")
    expected = np.median(1 / (1 + np.exp(-np.dot([1, 151], draws_of(trace, "detection_coef")))))
    assert line.get_ydata()[-1] == pytest.approx(expected)


def test_random_effects_stand_over_their_own_labels(monitored, ax):
    monitored.plot.random_effects("abundance", "scale(year)|site", ax)
    labels = [label.get_text() for label in ax.get_xticklabels()]
    expected = monitored.summary("abundance_effects").loc["abundance_effects[scale(year)|site[007]]", "q50"]
    assert ax.containers[0].lines[0].get_ydata()[labels.index("007")] == pytest.approx(expected)


def test_the_prior_curve_is_the_prior_s_density(birds, ax):
    x, density = birds.plot.posterior("detection_coef[Intercept]", ax).lines[0].get_data()
    np.testing.assert_allclose(density, np.exp(-((x / 1.5) ** 2) / 2) / (1.5 * np.sqrt(2 * np.pi)), rtol=1e-3)


def test_a_trace_plot_picks_its_entry(monitored, ax):
    lines = monitored.plot.trace("abundance[007, 2012]", ax).lines
    np.testing.assert_array_equal(
        [line.get_ydata() for line in lines], monitored["abundance"].sel(site="007", period="2012")
    )


def test_a_map_colours_each_cell_at_the_time_asked(birds, ax, monkeypatch):
    trace, median = mcmc_engine.open_trace(birds.path), np.arange(8.0).reshape(2, 4)
    picture = Maps(
        "Seals",
        np.array([0.0, 5, 0, 5]),
        np.array([0.0, 0, 5, 5]),
        ["9", "10"],
        median,
        median / 2,
        2 * median,
    )
    monkeypatch.setattr(posterior_of(trace).model, "pictures", lambda _: [picture])
    (cells,) = trace.plot.map(10, "width", ax).images
    np.testing.assert_allclose(cells.get_array(), 1.5 * median[1].reshape(2, 2)[::-1])
    np.testing.assert_allclose(cells.get_extent(), [-2.5, 7.5, -2.5, 7.5])


def test_a_plot_makes_its_own_axes(birds):
    from matplotlib import pyplot

    assert birds.plot.rank("total_abundance") is pyplot.gca()
    pyplot.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plot: plot.map(), "no map to plot"),
        (lambda plot: plot.effect("detection", "wnd"), 'Did you mean "wind"'),
        (lambda plot: plot.trace("detection_coef"), r"Name one: detection_coef\[Intercept\]"),
        (lambda plot: plot.random_effects("abundance"), "no stored random term"),
    ],
)
def test_bad_requests_are_explained(birds, call, message):
    with pytest.raises(InputError, match=message):
        call(birds.plot)
