"""Lets a long script stop and go on, or be shared among processes, by keeping each result in a folder."""

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")

HELP = "keep each result in this folder, and do not work out again those that are in it"


def kept(folder: Path | None, name: str, work_out: Callable[[], Result]) -> Result:
    if folder is None:
        return work_out()
    path = folder / f"{name.replace('/', ' ')}.pickle"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(work_out()))
    return pickle.loads(path.read_bytes())
