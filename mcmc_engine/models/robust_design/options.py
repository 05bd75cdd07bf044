"""What a robust design's config may say."""

from typing import Annotated, Literal

from msgspec import Meta

from mcmc_engine.inputs.schema import Section
from mcmc_engine.surveys.schedule import MOST_SURVEYS

_Occasions = Annotated[int, Meta(ge=1, le=MOST_SURVEYS)]
_Size = Annotated[int, Meta(ge=1, le=10**12)]


class RobustDesignOptions(Section):
    occasions: list[_Occasions] | None = None
    intervals: list[Annotated[float, Meta(ge=0, le=1e6)]] | None = None
    conditioning: Literal["full_capture", "first_capture"] = "full_capture"
    movement: Literal["markov", "random", "none"] = "markov"
    recruitment: Literal["eigenvector", "random", "one_step_back"] = "eigenvector"
    augmented_size: _Size | dict[str, _Size] | None = None
    mixture_classes: Annotated[int, Meta(ge=1, le=10)] = 1
    groups: list[str | int] | None = None  # the names of a MARK file's frequency columns
    covariates: list[str] | None = None  # and of the columns after them
