"""Von Bertalanffy growth, from a bare log-likelihood. Run it with: python growth.py run growth.yaml"""

import math

from mcmc_engine import toolkit as tk


@tk.register_model
class Growth(tk.DensityModel):
    name = "growth"
    tables = {"fish": tk.TableSpec(("age", "length"))}
    priors = {"limit": "lognormal(4, 1)", "rate": "lognormal(-1, 1)", "sd": "half_normal(10)"}

    @tk.kernel
    def log_likelihood(values, gradient, data):
        (limit, rate, sd), total = values, 0.0
        for age, length in zip(*data):
            misfit = (length - limit * (1 - math.exp(-rate * age))) / sd
            total -= 0.5 * misfit**2 + math.log(sd * math.sqrt(2 * math.pi))
        return total


if __name__ == "__main__":
    tk.command_line()
