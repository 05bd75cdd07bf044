"""Geweke's test of each process's sweep, against the processes drawn forwards in NumPy."""

import numpy as np
import pytest
from calibrations.spatiotemporal import SWEEPS, imperfect
from support import model_of

from mcmc_engine.inference.calibration import calibration_ranks, uniformity
from mcmc_engine.inference.geweke import geweke_p_values
from mcmc_engine.kernels.numerics.prior_table import ON_SD
from mcmc_engine.kernels.spatiotemporal.survey import CENTRE, SCALE, SHARE
from mcmc_engine.models.spatiotemporal.simulation import draw_counts, draw_fields


class Joint:
    """One sampler, whose state and data are overwritten. It is tuned on other data, which is allowed."""

    def __init__(self, config, replicates):
        self.model = model = model_of(config)
        rng = np.random.default_rng(0)
        self.values = np.zeros(model.parameters.size)
        self.sampler = sampler = model.sampler(self.values)
        self.places = model.transects.site_time, model.transects.site_cell
        self.selects = model.options.process == "resource_selection"
        self.draws = np.zeros((replicates, self.values.size))
        for parameter in model.parameters.all.values():
            for i, prior in enumerate(parameter.priors):
                self.draws[:, parameter.span.start + i] = prior.draw(rng, replicates)
        self.used = 0
        self.set_counts(np.full(model.transects.counts.size, 2.0))
        sampler.start(rng)
        for sweep in range(240):
            for step in (sampler, *sampler.averages):
                step.update()(rng, sweep)
            if sweep % 80 == 79:
                sampler.end_window(sweep // 80)

    def set_counts(self, counts):
        sampler = self.sampler
        sampler.corrections.counts[:], sampler.sites.counts[:] = counts, self.model.transects.by_site(counts)
        if self.model.population:
            sampler.data.totals[:] = np.bincount(self.places[0], sampler.sites.counts)[sampler.times]

    def draw_joint(self, rng):
        values, self.used = self.draws[self.used].copy(), self.used + 1
        fields = draw_fields(self.model, values, rng)
        counts = draw_counts(self.model, values, fields.means + fields.noise, rng)[0]
        return values, fields.means, fields.noise, counts, fields

    def place(self, values, fields):
        sampler, at = self.sampler, self.sampler.places
        stated, scales = np.where(sampler.slots >= 0, values[sampler.slots], 1), sampler.table[:, ON_SD]
        sampler.parameters[:] = np.where(scales > 0, scales / stated**2, stated)
        shape, chances = sampler.corrections.shape, values[sampler.corrections.slots]
        corrections = (np.log(chances / (1 - chances)) - shape[:, CENTRE]) / shape[:, SCALE]
        coefficients, noise = values[sampler.coefficients.slots], sampler.parameters[0]
        if self.selects:
            sampler.head[at.knots :] = [*fields.knots[0], *fields.levels[1:], *coefficients, *corrections]
            sampler.x[at.noise : at.sites] = fields.disturbances.ravel() * noise**0.5
            sampler.process.means[:], sampler.site_noise[:] = fields.means, fields.noise[self.places]
            return
        point = sampler.point
        point[:] = 0
        if self.model.has_moving_knots:
            lines = self.model.timeline.line() @ fields.knots
            point[: at.border] = fields.knots.ravel()
            point[at.slack : at.noise] = (lines * np.sqrt([[1], [10]])[: len(lines)]).ravel()
        else:
            point[: at.border], point[at.static : at.slack] = fields.levels, fields.knots[0]
            point[at.slack : at.noise] = np.random.default_rng(self.used).normal(size=at.noise - at.slack)
        point[at.corrections :][: corrections.size] = corrections
        point[at.noise : at.loose] = fields.noise[self.places]
        point[at.border :][: coefficients.size] = coefficients
        sampler.likelihood(point)
        point[at.border :][: coefficients.size] += coefficients - sampler.coefficients.current
        if self.model.population:
            unused = fields.noise.copy()
            unused[self.places] = np.random.default_rng(self.used).normal(0, noise**-0.5, self.places[0].size)
            point[at.loose_noise : at.predictor] = unused[sampler.times].ravel()
            sampler.set_population(self.model.value("population", values))
        point[at.predictor :] = sampler._latent(point) - point[at.noise : at.loose]

    def advance(self, rng, state):
        values, means, noise, _, fields = state
        sampler = self.sampler
        if fields is not None:
            self.place(values, fields)
        counts = draw_counts(self.model, values, means + noise, rng)[0]
        self.set_counts(counts)
        for _ in range(2):
            sampler.update()(rng)
        means, noise = np.zeros((2, *means.shape))
        for t, row in enumerate(means):
            sampler._set_means(rng, t)
            row[:] = sampler.means
        data = sampler.recorder.data
        noise[data.known_row >= 0] = data.known_noise
        noise[self.places] = data.site_noise
        return self.values.copy(), means, noise, counts, None

    def statistics(self, state):
        values, means, noise, counts, _ = state
        model, transects, last = self.model, self.model.transects, "observation" if self.selects else "noise"
        rates = np.exp(means + noise + model.grid.log_area)
        if model.population:
            rates *= model.value("population", values) / rates.sum(axis=1, keepdims=True)
        expected = rates[self.places][transects.site] * transects.coverage(values)
        return {
            **{name: parameter.of(values)[:3] for name, parameter in model.parameters.all.items()},
            "corners": means[[0, 0, -1, -1], [0, -1, 0, -1]],
            "roughness": (np.diff(means.mean(axis=1), 2) ** 2).sum(),
            "noise": (noise[self.places] ** 2).sum() * model.precision(last, values),
            "misfit": ((np.sqrt(counts) - np.sqrt(expected)) ** 2).sum(),
            "total misfit": (counts.sum() - expected.sum()) / np.sqrt(expected.sum()),
        }


def p_values(config, chains=120, length=15, change=None):
    joint = Joint(config, chains * (length + 1))
    if change:
        change(joint.sampler)
    return geweke_p_values(
        joint.draw_joint, joint.advance, joint.statistics, chains=chains, length=length, seed=2
    )


@pytest.mark.parametrize("name", [name for name in SWEEPS if "zellner" not in name])
def test_sweep_keeps_the_joint_law(name):
    found = p_values(SWEEPS[name]())
    assert found.min() > 0.005, found.sort_values().head()


@pytest.mark.parametrize("name", ["additive", "ideal_free"])
def test_the_guided_walk_keeps_the_joint_law(name):
    """Studies as small as these seldom need it, so it is switched on."""

    def walk(sampler):
        sampler.settings["walks"], sampler.settings["rounds"] = 1, 3
        sampler.margins[:] = np.nan

    assert p_values(SWEEPS[name](), change=walk).min() > 0.005


def test_a_wrong_prior_is_caught():
    def change(sampler):
        sampler.table[0, 1] += 1

    assert p_values(SWEEPS["additive"](), change=change).min() < 1e-4


def test_corrections_lift_the_intercept():
    """So that the imperfect studies above do take that path."""
    model = model_of(imperfect("additive"))
    assert model.sampler(np.zeros(model.parameters.size)).corrections.shape[:, SHARE].sum() == pytest.approx(
        2
    )


@pytest.mark.parametrize("name", ["additive_imperfect", "additive_zellner", "ideal_free"])
def test_whole_fits_are_calibrated(name):
    watched = ["abundance_coef", "noise_precision", "realised_total_abundance", "region_abundance"]
    ranks = calibration_ranks(SWEEPS[name](), 50, watched, warmup=120, spacing=2)
    assert uniformity(ranks).min() > 0.005
