"""The registry of models. A model's module is imported only when a config names it."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mcmc_engine.models.base import Model

_BUILT_IN = {
    "nmixture": "nmixture:NMixture",
    "open_nmixture": "open_nmixture:OpenNMixture",
    "known_fate_nmixture": "known_fate_nmixture:KnownFateNMixture",
    "trend_nmixture": "trend_nmixture:TrendNMixture",
    "robust_design": "robust_design:RobustDesign",
    "integrated": "integrated:Integrated",
    "spatiotemporal": "spatiotemporal:Spatiotemporal",
}


def model_names() -> list[str]:
    return list(_BUILT_IN)


def model_class(name: str) -> "type[Model]":
    module, _, attribute = _BUILT_IN[name].partition(":")
    return getattr(import_module(f"{__name__}.{module}"), attribute)
