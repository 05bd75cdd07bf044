"""Each term's sampler coordinates and its own draws give the covariance that the manual states."""

import numpy as np
import pytest
from scipy import stats
from term_studies import TIMES, matern, model_of, survey

from mcmc_engine import InputError
from mcmc_engine.inference.target import Target
from mcmc_engine.samplers.modes import with_numerical_gradient
from mcmc_engine.terms import kriging

PLACES = survey()["sites"][["x", "y"]].sort_values("x").to_numpy()


def walk_covariance(order):
    """The pseudo-inverse of the walk's precision, whose null space is the mean and the slope."""
    gaps = np.diff(TIMES)
    steps = np.diff(np.eye(TIMES.size), axis=0)
    variances = gaps
    if order == 2:
        steps, variances = np.diff(steps / gaps[:, None], axis=0), (gaps[:-1] + gaps[1:]) / 2
    return np.linalg.pinv(steps.T @ (steps / variances[:, None]))


def root_of(model):
    """L, where effects = L z in the prior's own coordinates."""
    target, effects = Target(model), model.parameters.all["abundance_effects"]
    steps = np.eye(target.position.size)[target.layout.scalars.slots.size :]
    return np.array([effects.of(target.values_at(target.position + step)).copy() for step in steps]).T


COVARIANCES = [
    ("rw1(period)", {}, walk_covariance(1)),
    ("rw2(period)", {}, walk_covariance(2)),
    ("rw1(period, by = habitat)", {}, np.kron(np.eye(3), walk_covariance(1))),
    ("ar1(period)", {"autocorrelation": -0.6}, (-0.6) ** np.abs(TIMES[:, None] - TIMES)),
    ("gp(x, y)", {"range": 4.0}, matern(PLACES, 4, 1.5)),
    ("gp(x, y, nu = 0.5)", {"range": 3.0}, matern(PLACES, 3, 0.5)),
    ("gp(x, y, nu = 2.5)", {"range": 9.0}, matern(PLACES, 9, 2.5)),
    ("(1 + z | habitat)", {"correlation": 0.5}, np.kron([[1, 0.5], [0.5, 1]], np.eye(3))),
    ("(0 + habitat || period)", {}, np.eye(18)),
]


@pytest.mark.parametrize(("term", "further", "expected"), COVARIANCES, ids=[x[0] for x in COVARIANCES])
def test_covariance(term, further, expected):
    priors = {f"abundance_{kind}": f"fixed({value})" for kind, value in (further | {"sd": 0.7}).items()}
    model, rng = model_of(f"~ {term}", priors=priors), np.random.default_rng(1)
    root = root_of(model)
    np.testing.assert_allclose(root @ root.T, 0.49 * expected, atol=1e-6)
    draw = model.draw_prior(rng)
    draws = np.array([model.parameters.terms[0].draw(draw, rng) for _ in range(1500)])
    np.testing.assert_allclose(np.cov(draws.T), 0.49 * expected, atol=0.08 * expected.max())


def test_a_smooth_has_no_straight_part_and_its_sd_is_its_size():
    model = model_of("~ s(x, k = 8)", priors={"abundance_sd": "fixed(0.7)"})
    (term,), design = model.parameters.terms, model.parameters.rates["abundance"].design
    curves = term.curves(root_of(model).T, design.matrix[:, 1])
    assert design.names == ["Intercept", "x"]
    np.testing.assert_allclose(curves @ design.matrix, 0, atol=1e-9)
    assert (curves**2).sum(axis=0).mean() == pytest.approx(0.49)
    beyond = term.curves(term.basis, term.high + np.array([-1e-4, 0, 1, 2]))
    np.testing.assert_allclose(np.diff(beyond) / [1e-4, 1, 1], np.diff(beyond)[:, [1, 1, 1]], atol=1e-3)


def divergence(exact, root):
    """Kullback and Leibler's, of N(0, root root') from N(0, exact)."""
    white = np.linalg.solve(root, np.linalg.cholesky(exact))
    return ((white**2).sum() - len(exact)) / 2 - np.linalg.slogdet(white)[1]


@pytest.mark.parametrize(("sites", "most"), [(150, 1e-4), (450, 1.0)])
def test_the_table_of_ranges_and_the_sparse_field_match_the_exact_one(sites, most):
    model = model_of(
        "~ gp(x, y)", data=survey(sites, years=[1]), priors={"abundance_range": "uniform(0.3, 9)"}
    )
    (term,), target = model.parameters.terms, Target(model)
    assert term.is_exact == (sites == 150) and ("exact" in term.notes()[0]) == term.is_exact
    (coordinates,), values = target.coordinates, target.values_at(target.position).copy()
    values[term.slots["sd"]] = 1
    for reach in (0.41, 1.7, 5.3):
        values[term.slots["range"]], columns = reach, []
        for z in np.eye(sites):
            coordinates.transform.forward(z, values)
            columns.append(values[slice(*term.span)].copy())
        exact = matern(term.points, reach, 1.5) + kriging.JITTER * np.eye(sites)
        assert divergence(exact, np.array(columns).T) < most
        assert np.abs(np.array(columns).T @ columns - exact).max() < max(most / 20, 1e-4)


def test_lkj_of_four_effects():
    """Under lkj(η), each of d effects' correlations is Beta(η − 1 + d / 2) on (−1, 1)."""
    model, rng = model_of("~ (1 + z + x + y | habitat)"), np.random.default_rng(1)
    draw, (term,), draws = model.draw_prior(rng), model.parameters.terms, []
    for _ in range(1000):
        term.draw_hyperparameters(draw, {}, rng)
        draws.append(draw["abundance_correlation"].copy())
    assert min(stats.kstest((x + 1) / 2, stats.beta(3, 3).cdf).pvalue for x in np.array(draws).T) > 1e-3

    # The sampler's density of the partial correlations is det(R)^(η − 1) times the Jacobian to R.
    target, slots, gaps = Target(model), term.slots["correlation"], []

    def forward(partials):
        values = target.values.copy()
        values[slots] = partials
        return target.coordinates[0].transform.forward(np.zeros(12), values), values[slots]

    for partials in rng.uniform(-0.8, 0.8, (3, 6)):
        density, pairs = forward(partials)
        jacobian = [(forward(partials + step)[1] - pairs) / 1e-7 for step in 1e-7 * np.eye(6)]
        matrix = np.eye(4)
        matrix[np.triu_indices(4, 1)] = matrix.T[np.triu_indices(4, 1)] = pairs
        gaps.append(density - np.linalg.slogdet(matrix)[1] - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-4


EVERYTHING = (
    "~ rw1(period, by = z) + (1 + z + x | habitat) + s(y, by = habitat) + (1 | site) "
    "+ gp(x, y, by = habitat)",
    "~ wind + ar1(period) + rw2(period)",
)


def test_gradient_and_inverse_in_fitted_coordinates():
    target, rng = Target(model_of(*EVERYTHING)), np.random.default_rng(1)
    position = target.find_mode(rng).position + 0.3 * rng.standard_normal(target.position.size)
    assert all(each.pseudo.slopes.any() for each in target.coordinates)
    assert sum(x.any() for name, x in target.coordinate_state.items() if "couplings" in name) >= 2
    exact, differenced = np.zeros((2, position.size))
    target.density(position, exact)
    with_numerical_gradient(target.density)(position, differenced)
    np.testing.assert_allclose(exact, differenced, atol=1e-5)
    np.testing.assert_allclose(target.position_of(target.values_at(position).copy()), position, atol=1e-8)


def test_fitting_the_coordinates_leaves_the_posterior_as_it_was():
    model, rng = model_of(*EVERYTHING), np.random.default_rng(1)
    fitted, plain, gaps = Target(model), Target(model), []
    mode = fitted.find_mode(rng).position
    for position in mode + 0.3 * rng.standard_normal((3, mode.size)):
        values = fitted.values_at(position).copy()
        stretches = [[each.widths(values) for each in target.coordinates] for target in (fitted, plain)]
        jacobian = np.log(np.concatenate(stretches[0]) / np.concatenate(stretches[1])).sum()
        gaps.append(fitted.density(position) - jacobian - plain.density(plain.position_of(values)))
    np.testing.assert_allclose(gaps, 0, atol=1e-6)


def test_sds_stand_in_written_order():
    parameters = model_of(*EVERYTHING).parameters.all
    assert list(parameters["abundance_sd"].variable.dimensions["abundance_random_term"]) == [
        "rw1(period, by = z)",
        *("habitat", "z|habitat", "x|habitat"),
        *("s(y, by = habitat)", "site", "gp(x, y, by = habitat)"),
    ]
    assert parameters["abundance_correlation"].variable.entries()[1].endswith("[habitat with x|habitat]")


@pytest.mark.parametrize("term", ["rw1(I(period * {}))", "rw2(I(period * {}))", "gp(I(x * {0}), I(y * {0}))"])
def test_default_priors_do_not_depend_on_units(term):
    small, large = (root_of(model_of(f"~ {term.format(unit)}")) for unit in (1, 1000))
    np.testing.assert_allclose(small @ small.T, large @ large.T, atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "priors", "message"),
    [
        ("~ rw1(habitat)", {}, "needs numbers or dates"),
        ("~ z:s(x)", {}, "stands alone"),
        ("~ s(x, k = 2)", {}, "k is a whole number"),
        ("~ s(x, df = 5)", {}, 'no setting "df"'),
        ("~ gp()", {}, r"as in gp\(x, y\)"),
        ("~ gp(x, y, nu = 1)", {}, "nu is 0.5"),
        ("~ gp(x, north)", {}, 'no column "north"'),
        ("~ rw1(period) + rw1(period)", {}, "given twice"),
        ("~ rw2(I(z > 0))", {}, "needs 3 distinct times"),
        ("~ latent(site)", {}, "for a community"),
        ("~ ar1(period)", {"abundance_autocorrelation": "fixed(1)"}, "write rw1"),
        ("~ (1 + z + x | site)", {"abundance_correlation": "uniform(-1, 1)"}, r"like lkj\(2\)"),
        ("~ (1 | site)", {"abundance_sd": "lkj(2)"}, "is for the correlations"),
    ],
)
def test_faults_are_explained(formula, priors, message):
    with pytest.raises(InputError, match=message):
        model_of(formula, priors=priors)
