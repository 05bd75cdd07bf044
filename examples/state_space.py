"""A population index seen with error: its log walks at random, with a drift that covariates may explain."""

import numpy as np

from mcmc_engine import toolkit as tk


@tk.kernel
def sweep(rng, tuning, data):
    """Draw the levels given the parameters, then each parameter given the levels."""
    space, design, offset, (coefficients, process, error), (normal, process_prior, error_prior) = data
    space.shifts[1:, 0] = offset + design @ coefficients
    space.shock_sd[1:, 0], space.error_sd[:] = process[0] ** -0.5, error[0] ** -0.5
    tk.draw_smoothed_states(rng, space)
    changes = space.states[1:, 0] - space.states[:-1, 0] - offset

    prior_precision = normal[:, 1] ** -2.0
    coefficients[:] = prior_precision * normal[:, 0] + process[0] * (changes @ design)
    tk.draw_normal(rng, np.diag(prior_precision) + process[0] * (design.T @ design), coefficients)
    process[0] = precision_of(rng, process_prior, changes - design @ coefficients)
    error[0] = precision_of(rng, error_prior, space.observations - space.states[:, 0])


@tk.kernel
def precision_of(rng, prior, residuals):
    known = residuals[~np.isnan(residuals)]
    return tk.draw_precision(rng, prior[0, 0], prior[0, 1], known.size, (known**2).sum())


@tk.kernel
def record_levels(rng, out, space):
    out[:] = np.exp(space.states[:, 0])


class Options(tk.Section):
    first_mean: float = 0.0  # the prior of the first year's log level
    first_sd: float = 10.0


@tk.register_model
class StateSpace(tk.Model):
    name, title = "state_space", "a Gaussian state-space model to the log index"
    tables, formulas, Options = {"series": tk.TableSpec(("year", "index"))}, {"growth": "~ 1"}, Options

    def __init__(self, study):
        super().__init__(study)
        self.table = table = study.tables["series"].take(np.argsort(study.tables["series"].counts("year")))
        gaps = np.append(1, np.diff(table.counts("year"))) != 1
        table.refuse(gaps, "year", "{} does not follow the year before. Give each year one row.")
        self.index = table.numbers("index", empty="a year without a survey")
        table.refuse(self.index <= 0, "index", "{} has no logarithm. Give an index above 0.")
        steps = tk.Frame.of_table(table.take(np.arange(len(table) - 1)))
        self.growth = self.parameters.add_rate("growth", steps, "identity", prior="normal(0, 1)", gibbs=True)
        if self.growth.design.random:
            raise study.error("formulas.growth", "this model has no random terms. Remove them.")
        names = "process_precision", "error_precision"
        self.unknowns = [self.parameters.add(name, "gamma(1, 0.01)", start=100, gibbs=True) for name in names]
        self.unknowns.insert(0, self.growth.coefficients)
        families = zip(self.unknowns, ("normal", "gamma", "gamma"))
        self.priors = tuple(tk.conjugate_prior(study, *pair) for pair in families)
        self.variables = [tk.Variable("level", {"year": table.labels("year").levels})]

    def kernels(self, values):
        space, design = tk.state_space([[1.0]], [[1.0]], np.log(self.index)), self.growth.design
        space.shifts[0], space.shock_sd[0] = self.options.first_mean, self.options.first_sd
        views = tuple(unknown.of(values) for unknown in self.unknowns)
        data = space, np.ascontiguousarray(design.matrix), design.offset, views, self.priors
        return tk.Kernels(states=tk.Recorder(record_levels, space), steps=[tk.Step(tk.Update(sweep, data))])

    def simulate(self, values, rng):
        process_sd, error_sd = (unknown.of(values) ** -0.5 for unknown in self.unknowns[1:])
        first = rng.normal(self.options.first_mean, self.options.first_sd)
        level = np.exp(np.cumsum([first, *rng.normal(self.growth.natural(values), process_sd)]))
        index = np.where(np.isnan(self.index), np.nan, level * rng.lognormal(0, error_sd, level.size))
        return tk.Simulation({"series": self.table.to_frame(index=index)}, {"level": level})

    def pictures(self, trace):
        return [tk.Series("Population level", "level")]
