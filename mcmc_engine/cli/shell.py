"""What a Unix shell gives and Windows' shells do not: wildcards, and pipes that carry any character."""

import codecs
import glob
import os
import sys
from typing import Any

import click

from mcmc_engine.errors import listed

PATH_ARGUMENTS = ("file", "files", "config", "configs")
_PLAINER = {"→": "->", "−": "-", "–": "-", "×": "x", "≤": "<=", "≥": ">="}


def expand_wildcards(_: click.Context, argument: click.Parameter, given: Any) -> Any:
    """The callback of an argument that names files. Formulas hold stars too, so no other is expanded."""
    if isinstance(given, tuple):
        return tuple(path for pattern in given for path in _matches(pattern))
    if not isinstance(given, str):
        return given
    first, *others = _matches(given)
    if others:
        raise click.BadParameter(f"{given} matches {listed([first, *others])}. Name one.", param=argument)
    return first


def _matches(pattern: str) -> list[str]:
    """A pattern that matches nothing is kept, for the command to report as a missing file."""
    if os.path.lexists(pattern):
        return [pattern]
    return sorted(glob.glob(os.path.expanduser(pattern).replace("[", "[[]"))) or [pattern]


def write_any_character() -> None:
    """Pipes and files get UTF-8. A terminal, or PYTHONIOENCODING, keeps its encoding, with stand-ins."""
    codecs.register_error("plainer", _plainer)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            is_settled = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=stream.encoding if is_settled else "utf-8", errors="plainer")


def _plainer(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    return _PLAINER.get(character) or character.encode("ascii", "backslashreplace").decode(), error.start + 1
