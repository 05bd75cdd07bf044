"""A count model with a protocol that its user wrote."""

from collections.abc import Sequence

from mcmc_engine.models.base import Model
from mcmc_engine.models.registry import find_built_in
from mcmc_engine.parts.protocols.fieldwork import ProtocolOptions
from mcmc_engine.parts.protocols.stage import Stage
from mcmc_engine.surveys.details import detail


class Detail(detail.Detail):
    """What is noted of each animal: a column of the counts, and the labels that it may hold."""

    def __init__(self, column: str, cells: Sequence[str]) -> None:
        super().__init__(column, tuple(map(str, cells)))


def with_protocol(model: str, name: str, stage: type[Stage]) -> type[Model]:
    """A built-in count model under a new name, whose animals must get through this stage too."""
    base = find_built_in(model)
    # The spatiotemporal model has the options, but chooses its sampler by the built-in stages alone.
    if base is None or not issubclass(base.Options, ProtocolOptions) or model == "spatiotemporal":
        raise ValueError(f'"{model}" takes no protocol. Name nmixture, open_nmixture or trend_nmixture.')
    if stage.detail is None:
        raise TypeError(f'{stage.__name__} needs its detail, as in detail = Detail("trap", ("a", "b")).')

    def stages(options: ProtocolOptions) -> list[Stage]:
        return [*ProtocolOptions.stages(options), stage()]

    members = {
        "name": name,
        "Options": type(f"{stage.__name__}Options", (base.Options,), {"stages": stages}),
        "formulas": base.formulas | stage.formulas,
        "__module__": stage.__module__,
    }
    return type(stage.__name__, (base,), members)
