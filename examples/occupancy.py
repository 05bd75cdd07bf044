"""Dynamic occupancy: sites are colonised and lost between periods, and a visit may miss the species."""

import numpy as np

from mcmc_engine import toolkit as tk


@tk.kernel
def filter_site(site, values, gradient, data):
    _, chain, (occupancy, colonisation, extinction, detection), seen, period, first_visit = data
    visits, at = range(first_visit[site], first_visit[site + 1]), site * len(chain.transitions)
    chain.initial[1] = tk.expit(values[occupancy + site])
    chain.initial[0], chain.emissions[:] = 1 - chain.initial[1], 1.0
    for t, move in enumerate(chain.transitions):
        move[0, 1] = tk.expit(values[colonisation + at + t])
        move[1, 0] = tk.expit(values[extinction + at + t])
        move[0, 0], move[1, 1] = 1 - move[0, 1], 1 - move[1, 0]
    for v in visits:
        chain.emissions[period[v], 0] *= 1 - seen[v]
        chain.emissions[period[v], 1] *= tk.expit(values[detection + v] * (2 * seen[v] - 1))
    total = tk.filter_chain(chain)
    if gradient.size and np.isfinite(total):
        tk.differentiate_chain(chain)
        gradient[occupancy + site] = chain.initial.prod() * (chain.by_initial[1] - chain.by_initial[0])
        for t, (move, by) in enumerate(zip(chain.transitions, chain.by_transitions)):
            gradient[colonisation + at + t] = move[0, 0] * move[0, 1] * (by[0, 1] - by[0, 0])
            gradient[extinction + at + t] = move[1, 0] * move[1, 1] * (by[1, 0] - by[1, 1])
        for v in visits:
            occupied = chain.emissions[period[v], 1] * chain.by_emissions[period[v], 1]
            gradient[detection + v] = occupied * (seen[v] - tk.expit(values[detection + v]))
    return total


@tk.kernel
def log_likelihood(values, gradient, data):
    return sum([filter_site(site, values, gradient, data) for site in range(data[-1].size - 1)])


@tk.kernel
def count_occupied(rng, out, data):
    out[:] = 0
    for site in range(data[-1].size - 1):
        filter_site(site, data[0], out[:0], data)
        out += tk.draw_chain_path(rng, data[1])


@tk.register_model
class Occupancy(tk.Model):
    name, title = "occupancy", "a dynamic occupancy model"
    tables = {"counts": tk.TableSpec(("site", "period", "visit", "count")), **tk.COVARIATE_TABLES}
    formulas = dict.fromkeys(("occupancy", "colonisation", "extinction", "detection"), "~ 1")

    def __init__(self, study):
        super().__init__(study)
        self.surveys = s = tk.Surveys(study)
        units = np.arange(len(s.sites) * len(s.periods)).reshape(len(s.sites), -1)
        steps = s.unit_frame(units[:, :-1].ravel())
        frames = s.unit_frame(units[:, 0]), steps, steps, s.visit_frame()
        self.rates = [self.parameters.add_rate(*pair, "logit") for pair in zip(self.formulas, frames)]
        self.variables = [tk.Variable("occupied", {"period": s.periods}, "int64", "sites occupied")]

    def kernels(self, values):
        s, starts = self.surveys, tuple(rate.predictor.start for rate in self.rates)
        first_visit = np.searchsorted(s.site[s.made], np.arange(len(s.sites) + 1))
        chain, seen = tk.new_hidden_chain(len(s.periods), 2), s.counts[s.made].clip(0, 1)
        data = values, chain, starts, seen, s.period[s.made], first_visit
        return tk.Kernels(tk.Density(log_likelihood, data), tk.Recorder(count_occupied, data))

    def simulate(self, values, rng):
        s, counts = self.surveys, self.surveys.counts.copy()
        first, gained, lost, seen = (rng.binomial(1, rate.natural(values)) for rate in self.rates)
        states = [first]
        for gain, loss in zip(gained.reshape(first.size, -1).T, lost.reshape(first.size, -1).T):
            states.append(np.where(states[-1], 1 - loss, gain))
        counts[s.made] = np.array(states)[s.period[s.made], s.site[s.made]] * seen[: s.made.size]
        return tk.Simulation({"counts": s.table.to_frame(count=counts)}, {"occupied": np.sum(states, axis=1)})
