"""`trace.plot`: each method draws on the axes given, or on new ones, and returns them."""

from collections.abc import Iterable

import pandas as pd
from matplotlib.axes import Axes

from mcmc_engine.analysis.draws import Array
from mcmc_engine.analysis.goodness import CHECK_DRAWS, Checks
from mcmc_engine.analysis.landscape.map_files import picture_of
from mcmc_engine.analysis.plots import checks, community, curves, maps, results, terms
from mcmc_engine.analysis.plots.style import spoken
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.prediction import find_rate
from mcmc_engine.analysis.priors import Learned, learned_scalars
from mcmc_engine.analysis.site_maps import site_maps
from mcmc_engine.errors import InputError, listed, suggestion
from mcmc_engine.parts.curves import Curve
from mcmc_engine.parts.results import Maps, Series


def pictures_of(trace: Posterior) -> list[Series | Maps | Curve]:
    own = trace.model.pictures(trace.for_models)
    if any(isinstance(picture, Maps) for picture in own):
        return list(own)
    return [*own, *site_maps(trace)]


def learned_by_name(trace: Posterior) -> dict[str, Learned]:
    return {scalar.name: scalar for scalar in trace.once(learned_scalars)}


class Plots:
    """The pictures of `trace.plot`. Each draws on the matplotlib axes `ax`, or on new ones, and returns them.

    Where a name is left out, the first that fits is taken.
    """

    def __init__(self, trace: Posterior) -> None:
        trace.require_draws()
        self._trace = trace

    def _choose(self, kind: str, name: object, choices: Iterable[str]) -> str:
        choices = list(choices)
        if not choices:
            raise InputError(f"{self._trace.path}: this run has no {kind} to plot.")
        if name is not None and str(name) not in choices:
            raise InputError(
                f'{self._trace.path}: there is no {kind} "{name}". {suggestion(str(name), choices)}'
            )
        return choices[0] if name is None else str(name)

    def _scalar(self, name: str) -> tuple[str, Array]:
        """A row of a summary, such as "detection_coef[wind]", and its draws, (chain, draw)."""
        variable = self._trace.variable(name.partition("[")[0])
        entries = variable.entries()
        if name == variable.name and len(entries) > 1:
            raise InputError(f"{self._trace.path}: {name} has several entries. Name one: {listed(entries)}.")
        name = self._choose("entry", None if name == variable.name else name, entries)
        block, place = divmod(entries.index(name), variable.size // (variable.shape or (1,))[0])
        draws = self._trace.file.read(
            variable.name, entries=slice(block, block + 1) if variable.shape else None
        )
        return name, draws.reshape(*draws.shape[:2], -1)[:, :, place].astype(float)

    def series(self, variable: str | None = None, ax: Axes | None = None) -> Axes:
        """A variable with one axis, such as abundance over time, with its intervals and any counts."""
        offered = {
            picture.variable: picture
            for picture in self._trace.once(pictures_of)
            if isinstance(picture, Series)
        }
        if variable is None or variable in offered:
            return results.series(self._trace, offered[self._choose("series", variable, offered)], ax)
        if len(self._trace.variable(variable).dimensions) != 1:
            raise InputError(f"{self._trace.path}: {variable} is no series. Choose a variable with one axis.")
        return results.series(self._trace, Series(spoken(variable), variable), ax)

    def map(
        self,
        time: object = None,
        show: str = "median",
        ax: Axes | None = None,
        *,
        title: str | None = None,
        cells: pd.DataFrame | None = None,
    ) -> Axes:
        """The run's own sites or cells at one time, or the `cells` that trace.map() returned.

        show is "median", or "low", "high" or "width" of the interval.
        """
        if cells is None:
            offered = {each.title: each for each in self._trace.once(pictures_of) if isinstance(each, Maps)}
            if not offered:
                raise InputError(
                    f"{self._trace.path}: this run has no map to plot. Give its sites x and y, or longitude "
                    "and latitude, or map a table of cells with trace.map()."
                )
            picture = offered[self._choose("map", title, offered)]
        elif isinstance(cells, pd.DataFrame) and "axes" in cells.attrs:
            picture = picture_of(cells)
        else:
            raise InputError("cells: give the table that trace.map() returns.")
        place = list(picture.times).index(self._choose("time", time, picture.times))
        return maps.cell_map(picture, place, self._choose("view", show, maps.VIEWS), ax)

    def detection(self, against: str | None = None, ax: Axes | None = None) -> Axes:
        """A protocol's fitted detection over the animals recorded, against "distance" or "pass"."""
        offered = {each.name: each for each in self._trace.once(pictures_of) if isinstance(each, Curve)}
        return curves.curve(offered[self._choose("detection function", against, offered)], ax)

    def effect(self, rate: str, covariate: str | None = None, ax: Axes | None = None) -> Axes:
        """A rate against a covariate, with the others at typical values and random effects at zero."""
        found = find_rate(self._trace, rate)
        covariate = self._choose(
            f"covariate of {rate}", covariate, results.plottable_covariates(found.design)
        )
        return results.effect(self._trace, found, covariate, ax)

    def random_effects(
        self, rate: str | None = None, term: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Each level's effect, with its 95% interval. For effects outside a formula, name their variable."""
        stored = results.stored_effects(self._trace.model.parameters)
        terms = stored[self._choose("stored random term", rate, stored)]
        term = self._choose("random term", term, terms)
        return results.random_effects(self._trace, term, terms[term], ax)

    def species(self, ax: Axes | None = None) -> Axes:
        """Each species of a community: its total, and its trend if there are periods."""
        self._choose("community", None, community.species_of(self._trace))
        return community.all_species(self._trace, ax)

    def term(
        self, rate: str | None = None, term: str | None = None, level: object = None, ax: Axes | None = None
    ) -> Axes:
        """A path in time, a smooth or a field, such as "rw1(period)". level is one of those of its `by`."""
        offered = terms.drawn_terms(self._trace.model.parameters)
        rate = self._choose("rate with a path, smooth or field", rate, offered)
        chosen = offered[rate][self._choose("term", term, offered[rate])]
        copy = None if level is None else self._choose("level", level, filter(None, chosen.rows.copies))
        return terms.term_picture(self._trace, rate, chosen, copy, ax)

    def posterior(self, name: str, ax: Axes | None = None) -> Axes:
        """One row of the summary, against its prior if it has one."""
        name, draws = self._scalar(name)
        return checks.posterior(name, draws.ravel(), self._trace.once(learned_by_name).get(name), ax)

    def trace(self, name: str, ax: Axes | None = None) -> Axes:
        """Each chain's draws of one row of the summary."""
        return checks.chains(*self._scalar(name), ax)

    def rank(self, name: str, ax: Axes | None = None) -> Axes:
        """Each chain's histogram of ranks, which is level if the chains agree."""
        return checks.ranks(*self._scalar(name), ax)

    def fit(self, check: str | None = None, ax: Axes | None = None) -> Axes:
        """The discrepancy of simulated data against that of the real data, at each draw."""
        found = self._trace.once(Checks, CHECK_DRAWS)
        return checks.fit(found[self._choose("check", check, found)], ax)

    def residuals(self, check: str | None = None, against: str = "normal", ax: Axes | None = None) -> Axes:
        """Quantile residuals against "normal" quantiles, or against the "expected" values."""
        made = self._trace.once(Checks, CHECK_DRAWS)
        name = self._choose("check", check, [key for key, each in made.items() if each.first.has_residuals])
        table = made.residuals()
        against = self._choose("axis", against, ("normal", "expected"))
        return checks.residuals(name, table[table["check"] == name], against, ax)
