import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from support import EXAMPLES

from mcmc_engine import InputError
from mcmc_engine.cli import execute

NEW = {"site": ["007", "7", "elsewhere", "elsewhere"], "year": 2015, "region": "@north", "area": 2.0}


def flat(trace, *arguments, **keywords):
    draws = trace.predict(*arguments, draws=True, **keywords).values
    return draws.reshape(-1, draws.shape[-1]).T


def test_new_rows_are_scaled_and_coded_as_the_fit_was(birds, draws_of):
    elevation = pd.read_csv(EXAMPLES / "nmixture" / "sites.csv")["elevation"]
    z, beta = (700 - elevation.mean()) / elevation.std(), draws_of(birds, "abundance_coef")
    expected = np.exp([1, z, z**2, 1] @ beta)
    (row,) = birds.predict({"elevation": 700, "habitat": "meadow"}, level=0.8).to_dict("records")
    assert row["rate"] == "abundance"
    np.testing.assert_allclose([row["q10"], row["q50"], row["q90"]], np.quantile(expected, [0.1, 0.5, 0.9]))


def test_each_rate_that_the_table_covers_is_predicted(birds, draws_of):
    table = birds.predict({"elevation": 700, "habitat": "forest", "Wind": [0, 4]})
    assert list(table["rate"]) == ["abundance"] * 2 + ["detection"] * 2
    assert table["mean"].iloc[3] == pytest.approx(
        special.expit([1, 4] @ draws_of(birds, "detection_coef")).mean()
    )


@pytest.fixture
def fixed_part(monitored, monitoring, draws_of):
    years = np.repeat(monitoring["data"]["counts"]["year"].unique(), 12)
    z, terms = (
        (2015 - years.mean()) / years.std(ddof=1),
        list(monitored["abundance_coef"].abundance_term.values),
    )
    row = [{"Intercept": 1, "scale(year)": z, "region[@north]": 1}.get(term, 0) for term in terms]
    return z, np.log(2) + row @ draws_of(monitored, "abundance_coef")


def test_random_terms_at_zero_and_at_a_fitted_level(monitored, fixed_part, draws_of):
    z, fixed = fixed_part
    np.testing.assert_allclose(flat(monitored, NEW, "abundance", random="zero"), [np.exp(fixed)] * 4)
    for site, predicted in zip(("007", "7"), flat(monitored, NEW, "abundance")):
        effects = draws_of(
            monitored, "abundance_effects", abundance_level=[f"site[{site}]", f"scale(year)|site[{site}]"]
        )
        np.testing.assert_allclose(predicted, np.exp(fixed + [1, z] @ effects))
    assert list(monitored.predict(NEW, "abundance")["random"]) == ["fitted"] * 2 + ["new level"] * 2


def test_a_new_level_gets_a_fresh_effect_of_the_fitted_size(monitored, fixed_part, draws_of):
    z, fixed = fixed_part
    spread = np.sqrt([1, z**2] @ draws_of(monitored, "abundance_sd") ** 2)
    *_, new, again = flat(monitored, NEW, "abundance")
    (unnamed,) = flat(monitored, {key: NEW[key] for key in ("year", "region", "area")}, "abundance")
    np.testing.assert_array_equal(new, again)
    for predicted in (new, unnamed):
        assert stats.kstest((np.log(predicted) - fixed) / spread, "norm").pvalue > 0.001


def test_averaging_over_random_terms_equals_the_integral(monitored, fixed_part, draws_of):
    def integral(link, mean, sd):
        return integrate.quad(lambda x: link(mean + sd * x) * stats.norm.pdf(x), -12, 12)[0]

    z, fixed = fixed_part
    spread = np.sqrt([1, z**2] @ draws_of(monitored, "abundance_sd") ** 2)
    abundance = flat(monitored, NEW, "abundance", random="average")[0]
    detection = flat(monitored, NEW, "detection", random="average")[0]
    (mean,), (sd,) = draws_of(monitored, "detection_coef"), draws_of(monitored, "detection_sd")
    for draw in (0, 700, sd.argmax()):
        assert abundance[draw] == pytest.approx(integral(np.exp, fixed[draw], spread[draw]), rel=1e-7)
        assert detection[draw] == pytest.approx(integral(special.expit, mean[draw], sd[draw]), rel=1e-7)


@pytest.mark.parametrize(
    ("new", "keywords", "message"),
    [
        ({"elevation": 1, "habitat": "bog"}, {}, 'row 1, column "habitat": the fit had no level "bog"'),
        ({"elevation": "high", "habitat": "forest"}, {}, '"high" is not a number'),
        ({"elevation": [1, None], "habitat": "forest"}, {}, "row 2.*this is empty"),
        ({"elevation": 1}, {}, 'abundance needs "habitat"; detection needs "wind"'),
        ({"wind": 1}, {"rate": "detecton"}, 'Did you mean "detection"'),
        ({"wind": 1}, {"level": 95}, "between 0 and 1"),
        ({"wind": 1}, {"random": "none"}, "no choice"),
        ({"wind": []}, {}, "no rows"),
    ],
)
def test_bad_requests_are_explained(birds, new, keywords, message):
    with pytest.raises(InputError, match=message):
        birds.predict(new, **keywords)


def test_the_command_writes_a_table_and_never_over_its_input(birds, tmp_path):
    new, out = tmp_path / "new.csv", tmp_path / "out.csv"
    new.write_text("wind,note\n2,=SUM(A1)\n")
    words = ["predict", str(birds.path), str(new), "-o"]
    assert execute([*words, str(out)]) == 0
    written = pd.read_csv(out)
    assert written["note"][0] == "'=SUM(A1)"
    assert written["q50"][0] == pytest.approx(birds.predict({"wind": 2})["q50"][0])
    assert execute([*words, str(out)]) == 2
    assert execute([*words, str(new), "--overwrite"]) == 2
    assert new.read_text() == "wind,note\n2,=SUM(A1)\n"
