"""What a batch consists of: its fits, each with a file name and a seed that depend on that fit alone."""

import functools
import hashlib
import json
import os
import re
import secrets
import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Any

import msgspec

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.config import ConfigLike
from mcmc_engine.inputs.loading import Sources
from mcmc_engine.inputs.study import Study
from mcmc_engine.models.loading import load_config

_SELECTING = threading.Lock()  # Sources keeps a cache, which the threads of a Dask worker share
_LONGEST_NAME = 60
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)  # no file on Windows may be so named


@dataclass(frozen=True)
class Fit:
    config: str
    group: str | None = None
    replicate: int | None = None
    seed: int = 0
    file: str = ""

    @property
    def title(self) -> str:
        return "/".join(str(part) for part in (self.config, self.group, self.replicate) if part)


class Survey:
    """A config with its tables read once, from which each group's study is cut."""

    def __init__(self, config: ConfigLike, by: str | None, settings: Mapping[str, Any] | None) -> None:
        self.config, self._by = load_config(config, settings), by
        self._sources = Sources(self.config)
        self.groups: Sequence[str | None] = [None] if by is None else self._sources.labels(by)
        if not self.groups:
            raise self.config.origin.error("data", f'the column "{by}" is empty. Choose another.')

    def study(self, group: str | None, **sampling: Any) -> Study:
        config = replace(self.config, sampling=msgspec.structs.replace(self.config.sampling, **sampling))
        with _SELECTING:
            return Study(config, self._sources.tables(None if self._by is None else {self._by: group}))


@dataclass
class Plan:
    """What all fits share. It goes once to each worker."""

    surveys: dict[str, Survey | InputError]  # by the config's name
    folder: Path
    values: Mapping[str, Any] | None  # with posterior, the truth behind the replicates
    posterior: Path | None
    overwrite: bool

    def study(self, fit: Fit, **sampling: Any) -> Study:
        survey = self.surveys[fit.config]
        if isinstance(survey, InputError):
            raise survey
        return survey.study(fit.group, seed=fit.seed, **sampling)


def load_surveys(
    configs: Sequence[ConfigLike], by: str | None, settings: Mapping[str, Any] | None
) -> dict[str, Survey | InputError]:
    """A config that cannot be read is one failed fit, unless none can be."""
    surveys: dict[str, Survey | InputError] = {}
    for name, config in zip(_config_names(configs), configs):
        if name in surveys:
            raise InputError(f'Two configs are named "{name}". Give each once, or rename one.')
        try:
            surveys[name] = Survey(config, by, settings)
        except InputError as error:
            surveys[name] = error
    errors = [survey for survey in surveys.values() if isinstance(survey, InputError)]
    if len(errors) == len(surveys):
        raise InputError(*dict.fromkeys(problem for error in errors for problem in error.problems))
    return surveys


def _config_names(configs: Sequence[ConfigLike]) -> list[str]:
    """A file's stem, after as many of its folders as tell it from the others. A dict has its number."""
    paths = {i: Path(os.path.abspath(c)) for i, c in enumerate(configs) if not isinstance(c, Mapping)}
    names = [str(i + 1) for i in range(len(configs))]
    for i, path in paths.items():
        names[i] = name_among(path, [other for other in paths.values() if other.stem == path.stem])
    return names


def name_among(path: PurePath, namesakes: Sequence[PurePath]) -> str:
    """On Windows they may lie on different drives, and so have no folder in common."""
    shared = (folder for folder in path.parents if all(other.is_relative_to(folder) for other in namesakes))
    root, without_suffix = next(shared, None), path.parent / path.stem
    return (without_suffix if root is None else without_suffix.relative_to(root)).as_posix()


def list_fits(plan: Plan, replicates: int | None) -> list[Fit]:
    folder_seed = functools.cache(lambda: _kept_seed(plan.folder / "seed.txt"))
    fits = []
    for name, survey in plan.surveys.items():
        if isinstance(survey, InputError):
            fits.append(Fit(name))
            continue
        config = survey.config
        seed = config.sampling.seed if config.seed_given else _mix(folder_seed(), name)
        for group in survey.groups:
            for replicate in range(1, replicates + 1) if replicates else [None]:
                own = seed if group is None and replicate is None else _mix(seed, group, replicate)
                fits.append(Fit(name, group, replicate, own or 0))
    return _with_files(fits)


def _mix(*parts: Any) -> int:
    """48 bits, which a spreadsheet still shows whole."""
    return int.from_bytes(hashlib.sha256(json.dumps(parts).encode()).digest()[:6])


def _kept_seed(path: Path) -> int:
    """Stands in for a config's missing seed, so that running the batch again means the same fits."""
    if not path.exists():
        path.write_text(f"{secrets.randbelow(2**31)}\n")
    try:
        return int(path.read_text())
    except ValueError:
        raise InputError(f"{path}: this should hold one whole number. Restore it, or delete it.") from None


def _with_files(fits: list[Fit]) -> list[Fit]:
    """Names are safe on any system, whatever the labels hold, and differ in more than letter case."""

    def plain(fit: Fit) -> str:
        parts = [re.sub(r"\W+", "_", text)[:_LONGEST_NAME] for text in (fit.config, fit.group) if text]
        name = "-".join(parts).encode()[: 3 * _LONGEST_NAME].decode(errors="ignore")
        return f"{name}-{fit.replicate:04}" if fit.replicate else name

    uses = Counter(plain(fit).casefold() for fit in fits)

    def distinct(fit: Fit) -> str:
        clashes = uses[plain(fit).casefold()] > 1 or _DEVICES.fullmatch(plain(fit))
        return f"{plain(fit)}-{_mix(fit.config, fit.group):012x}" if clashes else plain(fit)

    return [replace(fit, file=f"{distinct(fit)}.h5") for fit in fits]
