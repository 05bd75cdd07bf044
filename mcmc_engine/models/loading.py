"""From a config to a study, and from a study to its model."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mcmc_engine.errors import InputError, coded, suggestion
from mcmc_engine.inputs.config import Config, ConfigLike, read_config
from mcmc_engine.inputs.loading import Sources
from mcmc_engine.inputs.review import review
from mcmc_engine.inputs.study import Study
from mcmc_engine.models.base import Model
from mcmc_engine.models.community.model import Community
from mcmc_engine.models.community.options import CommunityOptions
from mcmc_engine.models.registry import REGISTRY


def load_config(
    config: ConfigLike, settings: Mapping[str, Any] | None = None, without: Iterable[str] = ()
) -> Config:
    return read_config(config, REGISTRY, settings, without)


def load_study(
    config: ConfigLike, settings: Mapping[str, Any] | None = None, where: Mapping[str, Any] | None = None
) -> Study:
    """where selects rows, as in {"species": "Wren"}, in every table that has the column."""
    checked = load_config(config, settings)
    return Study(checked, Sources(checked).tables(where))


def build_model(study: Study) -> Model:
    """The study's model, once every formula and prior of the config has found its use."""
    options = study.config.options
    is_community = isinstance(options, CommunityOptions) and options.community
    if isinstance(options, CommunityOptions) and not is_community and "species" in study.tables:
        raise study.error("data.species", 'this is for a community. Add "community: species" to the options.')
    model = Community(study) if is_community else study.config.model(study)
    for rate in study.config.formulas:
        if rate not in study.formulas_used:
            message = (
                "this rate plays no part with these options and tables. Remove it, or change the options."
            )
            raise study.error(f"formulas.{rate}", message)
    known = model.parameters.prior_texts()
    for name in study.config.priors:
        if name not in known:
            raise study.error(
                f"priors.{name}", f"this model has no such parameter. {suggestion(name, known)}"
            )
    review(study)
    return model


def require_plausible_counts(model: Model) -> None:
    """For a new fit. A stored run opens whatever its counts."""
    limit = model.study.config.model.largest_unconfirmed_count
    for caution in map(coded, model.study.cautions):
        if caution.code == "outlying_count" and any(np.any(each.values > limit) for each in model.observed):
            raise InputError(
                f"{caution} The model could explain it only by vast numbers that are seldom seen, so the fit "
                "would be very slow, and every estimate would rest on that count."
            )
