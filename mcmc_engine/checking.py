"""`check`: every problem of a config at once, or what was understood of it. Nothing is compiled."""

from collections.abc import Mapping
from typing import Any

from mcmc_engine.inputs.config import ConfigLike
from mcmc_engine.inputs.study import load_study
from mcmc_engine.models.base import Model, build_model


def check_model(config: ConfigLike, settings: Mapping[str, Any] | None = None) -> Model:
    return build_model(load_study(config, settings))


def understood(model: Model) -> list[str]:
    return [f"Model: {model.name}", *model.describe(), *(f"Warning: {text}" for text in model.study.cautions)]
