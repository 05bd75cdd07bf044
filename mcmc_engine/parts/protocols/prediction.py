"""What a protocol changes in a landscape's total: N may count groups, or all that ever use a site."""

from dataclasses import replace
from typing import TypeVar

from mcmc_engine.parameters import Parameters
from mcmc_engine.parts.detection import Protocol
from mcmc_engine.parts.index import IndexCounts
from mcmc_engine.parts.predicted_abundance import Members, PredictedAbundance
from mcmc_engine.parts.protocols.staged import StagedProtocol

Rule = TypeVar("Rule", bound=PredictedAbundance)


def under_protocol(rule: Rule, protocol: Protocol, parameters: Parameters) -> Rule:
    groups = protocol.sightings.groups if isinstance(protocol, StagedProtocol) else None
    return replace(
        rule,
        members=Members(groups.rate, groups.dispersion.span) if groups else None,
        availability=parameters.rates.get("availability"),
        area=protocol.area,
        counted="counts (an index)" if isinstance(protocol, IndexCounts) else rule.counted,
    )
