"""The model's unknowns, and the strata of animals that share every rate."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcmc_engine.errors import listed, suggestion
from mcmc_engine.inputs.priors import parse_prior
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, Labels, Mask, Vector
from mcmc_engine.kernels.robust_design import data as rd
from mcmc_engine.parameter_table import own_prior
from mcmc_engine.parameters import Parameters
from mcmc_engine.parts.captures.ages import Ages
from mcmc_engine.parts.captures.heterogeneity import NOTHING, Heterogeneity
from mcmc_engine.parts.captures.rates import Layout, RateBuilder, RateRows
from mcmc_engine.parts.distinct import distinct_rows
from mcmc_engine.surveys.histories import Histories

BETA_PRIOR = "logit_beta(detection_a, detection_b)"
_NO_AGES = (
    "differs between animals, and full capture needs the rates of those that were never seen. Set "
    '"options: {conditioning: first_capture}".'
)
_MOVEMENT_RATES = {"markov": ("emigration", "staying_away"), "random": ("emigration",), "none": ()}
_RULES = {"eigenvector": rd.EIGENVECTOR, "random": rd.RANDOM, "one_step_back": rd.ONE_STEP_BACK}


@dataclass
class Chances:
    """The rates of each stratum on their own scale, (strata, T), by the period that they lead into."""

    survival: Vector  # over the whole interval
    emigration: Vector
    staying_away: Vector
    entry: Vector
    detection: Vector  # (strata, surveys, classes, 2): before and after a capture in the period
    masses: Vector  # of the classes
    seen: Vector  # p*, (strata, T, classes)


class Population:
    def __init__(self, study: Study, histories: Histories, parameters: Parameters) -> None:
        self.histories, self.schedule, options = histories, histories.schedule, study.config.options
        self.full = options.conditioning == "full_capture"
        # Unless movement is Markovian, every rule gives the same share of recruits onsite.
        self.rule = _RULES[options.recruitment] if options.movement == "markov" else rd.EIGENVECTOR
        self.rule = self.rule if self.full else rd.FIRST_CAPTURE
        surveyed = self.schedule.by_period(histories.surveyed.sum(axis=0, keepdims=True))[0] > 0
        self.reported = np.flatnonzero(surveyed | self.full)  # the periods that have an abundance
        self.padded = _augment(study, histories) if self.full else np.zeros(len(histories.groups.levels))
        # A column "age" stays the plain covariate that it has always been here.
        ages = _NO_AGES if self.full else Ages(study, histories, ["age_at_marking"])
        builder = RateBuilder(parameters, histories, ages, by_group=self.full, compact=False)
        self.rates = self._declare_rates(study, builder)
        self.detection = self.rates["detection"]
        exposed = histories.seen_in @ np.diff(self.schedule.first_survey)
        self.heterogeneity = Heterogeneity.declare(parameters, self.detection.rate, exposed.max())
        self.beta = self._declare_beta_prior(study, parameters)
        self.origin = NOTHING
        if self.rule == rd.RANDOM:
            self.origin = parameters.add(
                "recruit_origin",
                "beta(4, 4)",
                labels=self.schedule.periods,
                dimension="period",
                low=0,
                high=1,
                description="the share of recruits that move as if they had been onsite",
                headline=False,
            ).span
        self._stratify()

    def _declare_rates(self, study: Study, builder: RateBuilder) -> dict[str, RateRows]:
        schedule, movement = self.schedule, study.config.options.movement
        periods, first = np.arange(len(schedule.periods)), int(not self.full)
        rates = {
            "survival": builder.add(
                "survival",
                Layout(schedule.arrivals[1:], periods[:-1]),
                start=1.0,
                intercept_prior="logit_beta(1, 1)",
            )
        }
        for name in _MOVEMENT_RATES[movement]:
            rates[name] = builder.add(name, Layout(schedule.arrivals[first:], periods[first:], lag=1))
        if self.full:
            rates["entry"] = self._declare_entry(study, builder)
        written = "".join(str(study.config.priors.get("detection_coef")).split())
        prior = own_prior(BETA_PRIOR) if written == BETA_PRIOR.replace(" ", "") else None
        occasions = Labels([str(k + 1) for k in range(schedule.occasion_of.max() + 1)], schedule.occasion_of)
        surveys = Layout.of_surveys(self.histories, schedule.surveys, occasions, self.histories.surveyed)
        rates["detection"] = builder.add("detection", surveys, start=-1.0, integrated=["animal"], prior=prior)
        return rates

    def _declare_entry(self, study: Study, builder: RateBuilder) -> RateRows:
        """Priors that are flat in each ψ would favour a full list, with most of it offsite for good.

        So these are about flat in log ψ, around the animals seen. Like M, they go into the config.
        """
        periods, histories = self.schedule.periods, self.histories
        if len(self.padded) > 1 and "entry" not in study.config.formulas:
            formulas = {**study.config.formulas, "entry": "~ 0 + group:period"}
            study.config = replace(study.config, formulas=formulas)
        entry = builder.add("entry", Layout(periods, np.arange(len(periods))), start=-2.0)
        if "entry_coef" in study.config.priors:
            return entry
        design, priors = entry.rate.design, entry.rate.coefficients.priors
        for j in design.intercepts:
            served = design.matrix[entry.rows[:, :, 0], j] != 0  # (profiles, T)
            records = served.any(axis=1)[entry.profile]
            padded = self.padded[np.unique(histories.groups.codes[records])].sum()
            share = histories.frequency[records].sum() / padded / 2
            share /= len(periods) if served[:, 1:].any() else 1
            priors[j] = parse_prior(f"centred(normal({math.log(share / (1 - share)):.1f}, 1.5))")
        chosen = {**study.config.priors, "entry_coef": [prior.text for prior in priors]}
        study.config = replace(study.config, priors=chosen)
        return entry

    def _declare_beta_prior(self, study: Study, parameters: Parameters) -> rd.BetaPrior:
        rate = self.detection.rate
        if rate.coefficients.priors[:1] != [own_prior(BETA_PRIOR)]:
            return rd.BetaPrior(NOTHING, NOTHING, NOTHING, np.zeros(0, np.int64))
        matrix, period = rate.design.matrix, np.searchsorted(self.reported, self.schedule.period_of)
        periods = [np.unique(period[column[self.detection.rows].any(axis=(0, 2))]) for column in matrix.T]
        if len(rate.design.intercepts) < matrix.shape[1] or any(found.size != 1 for found in periods):
            message = f"{BETA_PRIOR} needs a coefficient for each survey. Set detection to ~ 0 + survey."
            raise study.error("priors.detection_coef", message)
        a, b = (
            parameters.add(
                f"detection_{shape}",
                "gamma(3, 2)",
                labels=self.reported_labels,
                dimension="period",
                low=0,
                start=1.5,
                description=f"{shape} of the beta distribution of detection in each period",
                headline=False,
            ).span
            for shape in "ab"
        )
        return rd.BetaPrior(rate.coefficients.span, a, b, np.concatenate(periods))

    @property
    def reported_labels(self) -> list[str]:
        return [self.schedule.periods[t] for t in self.reported]

    def _stratify(self) -> None:
        """Under full capture the strata are the groups, in order."""
        histories = self.histories
        group, surveyed = histories.groups.codes, histories.searched
        usual = histories.by_group(surveyed) > 0
        odd = np.flatnonzero((surveyed != usual[group]).any(axis=1))
        if self.full and odd.size:
            raise histories.table.error(
                histories.rows[odd],
                None,
                "this animal was not surveyed on an occasion when others of its group were. Full capture "
                "must know when the animals never seen were surveyed. Make a group of each set of "
                'occasions, or set "options: {conditioning: first_capture}".',
            )
        profiles = np.column_stack([group, *(rows.profile for rows in self.rates.values())])
        self.examples, self.stratum = distinct_rows(np.hstack([profiles, np.packbits(surveyed, axis=1)]))
        self.group: Integers = group[self.examples]
        self.surveyed: Mask = surveyed[self.examples]

    @cached_property
    def move_slots(self) -> Integers:
        """(strata, T, 4): where the logits of φ, γ'', γ' and ψ stand in the values; −1 for a rate of 0."""
        slots = np.full((self.examples.size, len(self.schedule.periods), 4), -1)
        for k, name in enumerate(("survival", "emigration", "staying_away", "entry")):
            rows = self.rates.get(name, self.rates.get("emigration") if name == "staying_away" else None)
            if rows:
                slots[:, -len(rows.labels) :, k] = rows.slots[rows.profile[self.examples], :, 0]
        return slots

    @cached_property
    def detection_rows(self) -> Integers:
        """(strata, surveys, 2); −1 where none looked."""
        rows = self.detection.rows[self.detection.profile[self.examples]]
        return np.where(self.surveyed[:, :, None], rows, -1)

    @property
    def augmented_size(self) -> int | dict[str, int]:
        """As a config would give it."""
        sizes = [int(size) for size in self.padded]
        return dict(zip(self.histories.groups.levels, sizes)) if self.histories.has_groups else sizes[0]

    def by_stratum(self, by_record: np.ndarray) -> Vector:
        """Sum the first axis of a matrix over each stratum's animals."""
        totals = np.zeros((self.examples.size, by_record.shape[1]))
        np.add.at(totals, self.stratum, self.histories.frequency[:, None] * by_record)
        return totals

    def chances(self, values: Vector) -> Chances:
        rate = self.detection.rate
        moves = np.append(rate.inverse_link(values), 0.0)[self.move_slots]
        survival, emigration, staying_away, entry = np.moveaxis(moves, 2, 0)
        shifts, masses = self.heterogeneity.classes_at(values)
        logits = np.append(rate.of(values), -np.inf)[self.detection_rows]
        detection = rate.inverse_link(logits[:, :, None, :] + shifts[:, None])
        seen = -np.expm1(-self.schedule.by_period(np.logaddexp(0, logits[:, :, :1] + shifts)))
        durations = np.append(1, self.schedule.durations)
        return Chances(survival**durations, emigration, staying_away, entry, detection, masses, seen)


def _augment(study: Study, histories: Histories) -> Vector:
    """Each group's M."""
    given, groups = study.config.options.augmented_size, histories.groups.levels
    seen = histories.by_group(np.ones(len(histories)))
    if given is None:
        once, twice = (histories.by_group(histories.seen.sum(axis=1) == k) for k in (1, 2))
        chao = seen + once * (once - 1) / (2 * (twice + 1))
        # Three times Chao's lower bound and 100 more, in round hundreds: a larger M costs no time.
        sizes = [min(100 * math.ceil((3 * guess + 100) / 100), 10**12) for guess in chao]
        given = dict(zip(groups, sizes)) if histories.has_groups else sizes[0]
    if isinstance(given, dict):
        for name in given:
            if name not in groups:
                cure = suggestion(name, groups) if histories.has_groups else "Give one number."
                raise study.error("options.augmented_size", f'there is no group "{name}". {cure}')
        if missing := [name for name in groups if name not in given]:
            raise study.error("options.augmented_size", f"this has no size for {listed(missing)}. Add one.")
    padded = np.array([given[name] if isinstance(given, dict) else given for name in groups], float)
    if (padded < seen).any():
        message = (
            f"this counts the animals seen too, and {seen[padded < seen][0]:,.0f} were. Make it well above "
            "the number that ever lived in the study, or leave it out."
        )
        raise study.error("options.augmented_size", message)
    return padded
