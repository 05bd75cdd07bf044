"""The built-in rates, and the life cycle that the option `breeding_age` stands for."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from mcmc_engine.models.integrated.options import IntegratedOptions
from mcmc_engine.parameters import Link
from mcmc_engine.parts.life_cycle.arithmetic import Pick, parse_expression
from mcmc_engine.parts.life_cycle.structure import Counted, Flow, LifeCycle

LINKS: dict[str, Link] = {
    "survival": "logit",
    "recapture": "logit",
    "reporting": "logit",
    "productivity": "log",
    "immigration": "log",
    "nest_success": "logit",
    "breeding": "logit",
    "sex_ratio": "logit",
    "transition": "logit",  # "log" where a state has several ways out
}


def breeding_age_cycle(options: IntegratedOptions, rates: Collection[str]) -> LifeCycle:
    """The cycle that `breeding_age` stands for, given the rates that are modelled."""
    order, oldest = options.breeding_age, options.age_classes - 1
    breeders = order - 1

    def flow(kind: Any, source: int | None, target: int, text: str) -> Flow:
        return Flow(kind, source, target, parse_expression(text), text)

    factors = ["productivity / (1 - exp(-productivity))" if "nest_success" in rates else "productivity"]
    factors += [name for name in ("nest_success", "breeding", "sex_ratio") if name in rates]
    if "sex_ratio" not in rates:
        factors.append(repr(options.sex_ratio or 0.5))
    flows = [
        flow("move", stage, min(stage + 1, breeders), f"survival[{min(stage + 1, oldest)}]")
        for stage in range(order)
    ]
    flows.append(flow("birth", breeders, 0, " * ".join([*factors, "survival[0]"])))
    if "immigration" in rates and options.immigration == "per_capita":
        flows.append(flow("birth", breeders, breeders, "immigration"))
    elif "immigration" in rates:
        flows.append(flow("arrival", None, breeders, "immigration"))
    counted = Counted((breeders,), options.observation)
    if options.counts_of == "pairs" and "breeding" in rates:
        counted = replace(counted, share=Pick("breeding"), share_text="breeding")
    stages = [*(f"age {age}" for age in range(1, order)), "breeders"]
    return LifeCycle(stages, flows, counted, LINKS, is_declared=False)
