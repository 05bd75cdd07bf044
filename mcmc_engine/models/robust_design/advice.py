"""What was understood of a robust design, and where its data say little."""

from collections.abc import Iterator

import numpy as np

from mcmc_engine.errors import Finding, listed
from mcmc_engine.inputs.table import as_yaml
from mcmc_engine.kernels.compiler.jit import Vector
from mcmc_engine.models.robust_design.population import Population
from mcmc_engine.variables import Draws

_NEARLY_FULL = 0.95  # of the augmented size
_TOLERATED = 0.005  # the share of draws that may be so full; it leaves a 95% interval as it is
_MOST_NAMED = 8  # periods without captures


def facts(population: Population) -> Iterator[str]:
    histories, schedule = population.histories, population.schedule
    animals, occasions = histories.by_group(np.ones(len(histories))), np.diff(schedule.first_survey)
    captures = histories.frequency @ histories.seen.sum(axis=1)
    yield f"{animals.sum():,.0f} animals, with {captures:,.0f} captures"
    if histories.has_groups:
        yield "Groups: " + listed(f"{name} ({n:,.0f})" for name, n in zip(histories.groups.levels, animals))
    yield f"{occasions.size} periods ({listed(schedule.periods)}), of {listed(occasions)} occasions"
    yield "Animals seen in each period: " + listed(
        f"{n:,.0f}" for n in histories.frequency @ histories.seen_in
    )
    if (schedule.durations != 1).any():
        lengths = listed(f"{duration:.3g}" for duration in schedule.durations)
        yield f"Survival is per {schedule.axis.unit}; the intervals are {lengths}"
    if histories.lost.any():
        yield f"{histories.frequency @ histories.lost:,.0f} animals were lost on capture"
    if not population.surveyed.all():
        yield "Not made, for some animals or all: survey " + listed(
            np.array(schedule.surveys)[~population.surveyed.all(axis=0)]
        )
    if population.full:
        yield "Full capture, with the histories padded to " + listed(
            f"{size:,.0f}" for size in population.padded
        )
    else:
        yield "Each history is conditioned on the period of its first capture"
    yield "Survival reads the covariates of an interval's first period, and movement those of its second"
    entry = "Entry reads those of the period entered, and detection" if population.full else "Detection reads"
    yield f"{entry} those of the survey and its period"


def cautions(population: Population) -> Iterator[str]:
    """Where the design and the formulas leave an estimate to the prior."""
    histories, schedule, rates = population.histories, population.schedule, population.rates
    if not population.full and "staying_away" in rates and rates["staying_away"].is_free_at(0):
        yield Finding(
            "prior_alone",
            f"staying_away of {schedule.arrivals[1]} is its prior alone: under first capture, no animal "
            "is offsite in the first period. Ignore it, or make staying_away constant.",
        )
    if "emigration" in rates and rates["survival"].is_free_at(-1) and rates["emigration"].is_free_at(-1):
        yield Finding(
            "last_interval_confounded",
            f"The data cannot tell death from emigration in the last interval, {schedule.arrivals[-1]}, "
            "since both rates have a value of their own there. Make survival constant or a random "
            "effect, as in ~ (1 | period).",
        )
    if population.full and len(population.padded) > 1 and not rates["entry"].by_animal:
        yield Finding(
            "entry_ties_groups",
            "entry is the same for all groups, which ties their sizes to the ratio of their augmented "
            "sizes. Use ~ 0 + group:period, unless you mean that.",
        )
    if population.full and not (rates["entry"].rate.terms or rates["entry"].is_free_at(0)):
        yield Finding(
            "entry_ties_first_period",
            "entry has no value of its own for the first period, where it must hold the whole starting "
            "population, so survival and emigration will bend to fit. Use ~ 0 + period or, for one rate "
            "of recruitment, ~ I(time > 0).",
        )
    # With no emigration, recaptures between periods give detection, as in the Cormack–Jolly–Seber model.
    if "emigration" in rates and (histories.seen.sum(axis=1) == histories.seen_in.sum(axis=1)).all():
        yield Finding(
            "no_repeat_visits",
            "No animal was caught twice within a period, so the data hardly tell detection from "
            "abundance and emigration, and the priors decide. Each period needs two occasions or more, "
            "with recaptures.",
        )
    if not population.full:
        for g, t in np.argwhere(histories.by_group(histories.seen_in)[:, population.reported] == 0)[
            :_MOST_NAMED
        ]:
            group = f' of group "{histories.groups.levels[g]}"' if histories.has_groups else ""
            yield Finding(
                "period_without_captures",
                f"No animal{group} was seen in period {population.reported_labels[t]}. First capture "
                "scales up those seen, so it gives an abundance of 0 there, which is no estimate. Use "
                "full capture.",
            )


def _as_option(population: Population, sizes: Vector) -> str:
    """Augmented sizes as a config must give them: with no comma in a number, and one for every group."""
    histories = population.histories
    if not histories.has_groups:
        return f"{sizes[0]:.0f}"
    pairs = (f"{as_yaml(name)}: {size:.0f}" for name, size in zip(histories.groups.levels, sizes))
    return "{" + ", ".join(pairs) + "}"


def posterior_warnings(population: Population, trace: Draws) -> Iterator[str]:
    histories, heterogeneity = population.histories, population.heterogeneity
    if population.full:
        draws = trace["superpopulation_by_group" if histories.has_groups else "superpopulation"].values
        nearly_full = (draws.reshape(-1, population.padded.size) >= _NEARLY_FULL * population.padded).mean(
            axis=0
        )
        is_cut_short = nearly_full > _TOLERATED
        larger = _as_option(population, np.where(is_cut_short, 3 * population.padded, population.padded))
        for g in np.flatnonzero(is_cut_short):
            group = f' of group "{histories.groups.levels[g]}"' if histories.has_groups else ""
            yield Finding(
                "augmented_size_reached",
                f"The superpopulation{group} comes near the augmented size, "
                f"{population.padded[g]:,.0f}, in {nearly_full[g]:.1%} of draws, so abundance is cut "
                f"short. Set options.augmented_size to {larger}, which costs no "
                "time. If that fills too, the data set no upper limit.",
            )
    yield from heterogeneity.warnings(trace)
