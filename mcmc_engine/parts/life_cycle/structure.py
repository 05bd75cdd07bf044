"""A life cycle: its stages, and the moves, births and arrivals that join them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from mcmc_engine.inputs.table import Mask
from mcmc_engine.parameters import Link
from mcmc_engine.parts.life_cycle.arithmetic import (
    Expression,
    Pick,
    evaluate,
    picks_in,
    with_picks,
)


@dataclass(frozen=True)
class Flow:
    kind: Literal["move", "birth", "arrival"]
    source: int | None  # None for an arrival
    target: int
    rate: Expression  # a move's chance, or the mean of the others
    text: str
    key: str = "options"  # where the config gives it

    @property
    def is_immigration(self) -> bool:
        reads_immigration = any(pick.rate == "immigration" for pick in picks_in(self.rate))
        return self.kind == "arrival" or (self.kind == "birth" and reads_immigration)


@dataclass(frozen=True)
class Counted:
    """What a series of counts sees: share × the sum of these stages."""

    stages: tuple[int, ...]
    observation: str
    share: Expression = 1.0
    share_text: str = ""
    key: str = "options"


@dataclass(frozen=True)
class LifeCycle:
    """The flows are the moves, in the order of their sources; then the births; then the arrivals."""

    stages: list[str]
    flows: list[Flow]
    counted: Counted  # abundance is the sum of these stages
    links: dict[str, Link]  # of every rate that may be read
    is_declared: bool
    series: dict[str, Counted] = field(default_factory=dict)  # those that count something else

    @cached_property
    def picks(self) -> list[Pick]:
        """The rates that the flows read."""
        return picks_in(*(flow.rate for flow in self.flows))

    @property
    def share_picks(self) -> list[Pick]:
        return picks_in(*(each.share for each in (self.counted, *self.series.values())))

    @property
    def living(self) -> Mask:
        """The stages that something leaves. The others only tally a year's events, such as a bag."""
        living = np.isin(
            range(len(self.stages)), [flow.source for flow in self.flows if flow.source is not None]
        )
        return living if living.any() else ~living

    def resolved(self, resolve: Callable[[Pick, str], Pick]) -> "LifeCycle":
        """With each pick replaced. resolve also gets the key of the config that holds it."""

        def seen(counted: Counted) -> Counted:
            return replace(counted, share=with_picks(counted.share, lambda pick: resolve(pick, counted.key)))

        def flowing(flow: Flow) -> Flow:
            return replace(flow, rate=with_picks(flow.rate, lambda pick: resolve(pick, flow.key)))

        series = {name: seen(counted) for name, counted in self.series.items()}
        return replace(self, flows=list(map(flowing, self.flows)), counted=seen(self.counted), series=series)

    def flow_names(self) -> list[str]:
        names: list[str] = []
        for flow in self.flows:
            source, target = self.stages[flow.source or 0], self.stages[flow.target]
            name = {
                "move": f"{source} to {target}",
                "birth": f"{target} born to {source}",
                "arrival": f"{target} arriving",
            }[flow.kind]
            names.append(f"{name} ({len(names) + 1})" if name in names else name)
        return names

    def matrix(self, rates: Mapping[Pick, Any], draws: int) -> tuple[Any, Any]:
        """The projection matrix, (draw, to, from), and the expected arrivals, (draw, to)."""
        size, kind = len(self.stages), np.result_type(float, *rates.values())
        matrix, arrivals = np.zeros((draws, size, size), kind), np.zeros((draws, size), kind)
        for flow in self.flows:
            if flow.source is None:
                arrivals[:, flow.target] += evaluate(flow.rate, rates)
            else:
                matrix[:, flow.target, flow.source] += evaluate(flow.rate, rates)
        return matrix, arrivals

    def describe(self) -> list[str]:
        counted = " + ".join(self.stages[stage] for stage in self.counted.stages)
        facts = [f"The life cycle has the stages {', '.join(self.stages)}. Abundance is {counted}."]
        for flow in self.flows:
            source, target = self.stages[flow.source or 0], self.stages[flow.target]
            fact = {
                "move": f"Move: {source} -> {target}, with the chance {flow.text}.",
                "birth": f"Births: {source} -> {target}, with a mean of {flow.text} each.",
                "arrival": f"Arrivals: -> {target}, with a mean of {flow.text}.",
            }
            facts.append(fact[flow.kind])
        return facts
