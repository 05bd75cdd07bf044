"""Options that are set, but play no part. A note says so, since a config that has them still runs."""

from collections.abc import Iterable

from mcmc_engine.errors import Finding
from mcmc_engine.inputs.study import Study


def is_set(study: Study, option: str) -> bool:
    """Whether it differs from its default."""
    options = study.config.options
    return bool(getattr(options, option) != getattr(type(options)(), option))


def note_unused(study: Study, options: Iterable[str], because: str) -> None:
    for option in options:
        if is_set(study, option):
            note = Finding("option_unused", f"options.{option} plays no part, because {because}.")
            if note not in study.notes:
                study.notes.append(note)
