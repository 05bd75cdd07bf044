"""Reading `options.life_cycle`, and refusing a cycle that cannot be."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np

from mcmc_engine.errors import Problems, listed, suggestion
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Vector
from mcmc_engine.models.integrated.breeding_age import LINKS
from mcmc_engine.models.integrated.options import Observation
from mcmc_engine.parameters import Link
from mcmc_engine.parts.life_cycle.arithmetic import (
    Expression,
    ExpressionError,
    Pick,
    evaluate,
    parse_expression,
    picks_in,
)
from mcmc_engine.parts.life_cycle.structure import Counted, Flow, LifeCycle

KEY = "options.life_cycle"
_MOST_STAGES, _MOST_FLOWS = 60, 600
_FLOW_KEYS = {"moves": ("from", "to", "chance"), "births": ("from", "to", "mean"), "arrivals": ("to", "mean")}
_KEYS = ("stages", "rates", *_FLOW_KEYS, "counted", "series")
# The names of a run's variables and axes, which a rate's own would clash with.
_TAKEN = (
    *("abundance", "stage_abundance", "flows", "growth_rate", "recruits", "survivors", "immigrants"),
    *("decline", "below_threshold", "forecast_rates", "initial_rate", "observation", "brood", "density"),
    *("exp", "count", "year", "age", "stage", "flow", "interval", "arrival", "forecast", "counted"),
    *("chain", "draw", "lp"),
)
_TAKEN_ENDINGS = ("_coef", "_sd", "_effects", "_year", "_term", "_level")

# Where chances are tried: at both ends of each rate's range, and between.
_PROBES = {"logit": (1e-9, 1 - 1e-9), "log": (1e-6, 1e6), "identity": (-1e3, 1e3)}
_MOST_CORNERED = 12  # rates; with more, the corners are sampled
_RANDOM_PROBES = 2000
_ROUNDING = 1e-9


class _Reader:
    def __init__(self, study: Study) -> None:
        self.study, self.given = study, study.config.options.life_cycle
        self._require_keys(self.given, KEY, _KEYS, needed=("stages", "counted"))
        self.stages = self._names(self.given["stages"], f"{KEY}.stages")
        if len(self.stages) > _MOST_STAGES:
            raise study.error(f"{KEY}.stages", f"there may be {_MOST_STAGES} stages. Join some.")
        self.links = LINKS | self._declared_links()

    def _require_keys(self, given: Any, key: str, known: Sequence[str], needed: Sequence[str]) -> None:
        if not isinstance(given, dict):
            raise self.study.error(key, f"this must be a mapping, with the keys {listed(known)}.")
        for name in given:
            if name not in known:
                raise self.study.error(key, f'there is no key "{name}". {suggestion(name, known)}')
        for name in needed:
            if given.get(name) is None:
                raise self.study.error(key, f'the key "{name}" is needed. Add it.')

    def _names(self, given: Any, key: str) -> list[str]:
        entries = given if isinstance(given, list) else [given]
        if not entries or not all(type(entry) in (str, int) and str(entry).strip() for entry in entries):
            raise self.study.error(key, "give a list of the stages' names, as in [yearling, breeder].")
        names = list(map(str, entries))
        for name in names:
            if names.count(name) > 1:
                raise self.study.error(key, f'"{name}" is given twice. Keep one.')
        return names

    def _mapping(self, name: str, example: str) -> dict[str, Any]:
        given = self.given.get(name) or {}
        if not isinstance(given, dict):
            raise self.study.error(f"{KEY}.{name}", f"this must be a mapping, as in {example}.")
        return {str(key): given[key] for key in sorted(given, key=str)}

    def _declared_links(self) -> dict[str, Link]:
        rates = self._mapping("rates", "{maturing: logit}")
        for name, link in rates.items():
            key = f"{KEY}.rates.{name}"
            if link not in get_args(Link):
                raise self.study.error(key, f'"{link}" is not a link. {suggestion(link, get_args(Link))}')
            if LINKS.get(name, link) != link:
                raise self.study.error(key, f"this rate is built in, with the {LINKS[name]} link. Remove it.")
            if not name.isidentifier():
                raise self.study.error(key, "a rate's name is one word of letters, digits and _. Rename it.")
            if name in _TAKEN or name.endswith(_TAKEN_ENDINGS):
                raise self.study.error(key, "a run uses this name for something else. Rename the rate.")
        return rates

    def _stage(self, name: Any, key: str) -> int:
        if str(name) not in self.stages:
            raise self.study.error(key, f'there is no stage "{name}". {suggestion(name, self.stages)}')
        return self.stages.index(str(name))

    def _expression(self, given: Any, key: str) -> Expression:
        if type(given) not in (str, int, float):
            raise self.study.error(key, 'give arithmetic in quotes, as in "survival[1] * 0.5".')
        try:
            expression = parse_expression(str(given))
        except ExpressionError as fault:
            raise self.study.error(key, str(fault)) from None
        for pick in picks_in(expression):
            if pick.rate not in self.links:
                cure = f"{suggestion(pick.rate, self.links)} A rate of your own is declared under rates."
                raise self.study.error(key, f'there is no rate "{pick.rate}". {cure}')
        return expression

    def _flow(self, section: str, given: Any, key: str) -> Flow:
        names = _FLOW_KEYS[section]
        self._require_keys(given, key, names, needed=names)
        source, rate = self._stage(given["from"], key) if "from" in names else None, given[names[-1]]
        kind: Any = section.removesuffix("s")
        return Flow(kind, source, self._stage(given["to"], key), self._expression(rate, key), str(rate), key)

    def _counted(self, given: Any, key: str, default: Counted | None = None) -> Counted:
        if default is None or not isinstance(given, dict):
            stages = tuple(self._stage(name, key) for name in self._names(given, key))
            return Counted(stages, self.study.config.options.observation, key=key)
        self._require_keys(given, key, ("counted", "observation", "share"), needed=())
        stages = self._counted(given["counted"], key).stages if "counted" in given else default.stages
        family, choices = given.get("observation", default.observation), get_args(Observation)
        if family not in choices:
            raise self.study.error(key, f'"{family}" is not an observation. {suggestion(family, choices)}')
        share = given.get("share", 1)
        return Counted(stages, family, self._expression(share, key), "" if share == 1 else str(share), key)

    def cycle(self) -> LifeCycle:
        problems, flows, series = Problems(), [], {}
        for section in _FLOW_KEYS:
            entries = self.given.get(section) or []
            if not isinstance(entries, list) or len(entries) > _MOST_FLOWS:
                message = f'this must be a list of at most {_MOST_FLOWS}. Start each entry with "- ".'
                raise self.study.error(f"{KEY}.{section}", message)
            for number, entry in enumerate(entries):
                with problems.noting():
                    flows.append(self._flow(section, entry, f"{KEY}.{section}.{number}"))
        with problems.noting():
            counted = self._counted(self.given["counted"], f"{KEY}.counted")
            for name, entry in self._mapping("series", "{bag: [shot]}").items():
                series[name] = self._counted(entry, f"{KEY}.series.{name}", counted)
        problems.raise_any()
        moves = sorted((flow for flow in flows if flow.kind == "move"), key=lambda flow: flow.source or 0)
        return LifeCycle(self.stages, moves + flows[len(moves) :], counted, self.links, True, series)


def read_life_cycle(study: Study) -> LifeCycle:
    cycle, problems = _Reader(study).cycle(), Problems()
    entered = {flow.target for flow in cycle.flows if flow.kind != "move" or flow.source != flow.target}
    for stage, name in enumerate(cycle.stages):
        if stage not in entered:
            message = f'nothing reaches "{name}". Add a move, births or arrivals to it, or remove it.'
            problems.add(study.error(f"{KEY}.stages", message))
    read = {pick.rate for pick in cycle.picks + cycle.share_picks}
    for name in cycle.links:
        if name not in LINKS and name not in read:
            problems.add(study.error(f"{KEY}.rates.{name}", "nothing reads this rate. Use it, or remove it."))
    problems.raise_any()
    return cycle


def require_possible(study: Study, cycle: LifeCycle) -> None:
    """Whatever the rates, nothing may be negative, and no stage's chances may add up to more than 1."""
    problems = Problems()
    written = [(flow.rate, flow.text, flow.key) for flow in cycle.flows]
    written += [(each.share, each.share_text, each.key) for each in cycle.series.values()]
    for expression, text, key in written:
        rates = _probes(picks_in(expression), cycle.links)
        value = np.atleast_1d(evaluate(expression, rates))
        if (bad := ~(value >= -_ROUNDING) | np.isinf(value).all()).any():
            message = f'"{text}" is {value[bad][0]:.3g}{_where(rates, bad)}. It must be a number, 0 or more.'
            problems.add(study.error(key, f"{message} Change it, or the rates' links."))
    problems.raise_any()
    for stage, name in enumerate(cycle.stages):
        moves = [flow for flow in cycle.flows if flow.kind == "move" and flow.source == stage]
        rates = _probes(picks_in(*(move.rate for move in moves)), cycle.links)
        total = np.atleast_1d(sum(evaluate(move.rate, rates) for move in moves))
        if total.max() > 1 + _ROUNDING:
            bad = total == total.max()
            message = (
                f'the chances of the moves from "{name}" add up to {total.max():.4g}{_where(rates, bad)}. '
                'An animal makes one move at most, so split one chance, as in "survival[1] * maturing" and '
                '"survival[1] * (1 - maturing)".'
            )
            problems.add(study.error(moves[-1].key, message))
    problems.raise_any()


def _probes(picks: list[Pick], links: Mapping[str, Link]) -> dict[Pick, Vector]:
    """A product of rates and of their complements is extreme at a corner; other shapes may be so inside."""
    rng = np.random.default_rng(0)
    if len(picks) <= _MOST_CORNERED:
        corners = np.array(list(itertools.product((1, 0), repeat=len(picks))), int).T
    else:
        corners = rng.integers(2, size=(len(picks), 2**_MOST_CORNERED))
    probes = {}
    for pick, at_top in zip(picks, corners):
        link, inside = links[pick.rate], rng.random(_RANDOM_PROBES)
        if link != "logit":
            inside = np.log(inside / (1 - inside)) if link == "identity" else inside / (1 - inside)
        probes[pick] = np.append(np.array(_PROBES[link])[at_top], inside)
    return probes


def _where(rates: Mapping[Pick, Vector], bad: Any) -> str:
    values = [f"{pick} is {round(probes[bad][0], 3):.3g}" for pick, probes in rates.items()]
    return f" where {' and '.join(values)}" if values else ""
