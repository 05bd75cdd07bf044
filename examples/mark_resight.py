"""A protocol of one's own: each animal may be caught and marked, and may then be seen on a count."""

import numpy as np

from mcmc_engine import toolkit as tk


@tk.kernel
def cell_chances(logits, chances, rows):
    for i in range(rows):
        caught, seen = tk.expit(logits[i]), tk.expit(logits[rows + i])
        chances[i] = caught * (1 - seen)
        chances[rows + i] = (1 - caught) * seen
        chances[2 * rows + i] = caught * seen
    return 0.0


@tk.kernel
def pull_back(logits, chances, by_chances, by_logits, rows):
    for i in range(rows):
        caught, seen = tk.expit(logits[i]), tk.expit(logits[rows + i])
        by_caught, by_seen, by_both = by_chances[i], by_chances[rows + i], by_chances[2 * rows + i]
        by_logits[i] = caught * (1 - caught) * (by_caught * (1 - seen) + (by_both - by_seen) * seen)
        by_logits[rows + i] = seen * (1 - seen) * (by_seen * (1 - caught) + (by_both - by_caught) * caught)


class MarkResight(tk.Stage):
    detail = tk.Detail("record", ("caught", "seen", "both"))
    formulas = {"capture": "~ 1", "sighting": "~ 1"}
    check = "records"

    def declare(self, parameters, visits):
        frame, _ = visits.frame()
        return [parameters.add_rate(name, frame, "logit") for name in self.formulas]

    def bind(self, rows):
        return tk.Transform(cell_chances, pull_back, rows)

    def chances(self, predictors):
        caught, seen = 1 / (1 + np.exp(-predictors))
        return np.array([caught * (1 - seen), (1 - caught) * seen, caught * seen])


tk.register_model(tk.with_protocol("nmixture", "mark_resight", MarkResight))

if __name__ == "__main__":
    tk.command_line()
