"""What a robust design's config may say."""

from typing import Annotated, Literal

from msgspec import Meta

from mcmc_engine.parts.captures.options import AgedOptions, MixtureClasses

_Size = Annotated[int, Meta(ge=1, le=10**12)]


class RobustDesignOptions(AgedOptions):
    conditioning: Literal["full_capture", "first_capture"] = "full_capture"
    movement: Literal["markov", "random", "none"] = "markov"
    recruitment: Literal["eigenvector", "random", "one_step_back"] = "eigenvector"
    augmented_size: _Size | dict[str, _Size] | None = None
    mixture_classes: MixtureClasses = 1
