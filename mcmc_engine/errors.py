"""The errors that users are meant to read."""

import difflib
import os
import re
import shlex
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

_MOST_SHOWN = 60


class InputError(ValueError):
    """Something that the user can put right. Each problem names the file, the place and the cure."""

    def __init__(self, *problems: str) -> None:
        super().__init__("\n".join(problems))
        self.problems = problems
        # How `check` may get past these problems and look for more: config keys to leave out, and
        # functions that take each table and return it with the bad cells patched.
        self.keys: list[str] = []
        self.patches: list[Callable[[Any], Any]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.problems


class Finding(str):
    """A sentence for the user, with a code by which programs know it. A code never changes its meaning."""

    code: str

    def __new__(cls, code: str, text: str) -> "Finding":
        finding = super().__new__(cls, text)
        finding.code = code
        return finding

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.code, str(self))


def coded(text: str) -> Finding:
    """A plugin, or a run file of an early release, may give a plain sentence. Its code is "other"."""
    return text if isinstance(text, Finding) else Finding("other", text)


class Problems:
    """Gathers the errors of independent checks, so that the user sees them all at once."""

    def __init__(self) -> None:
        self._errors: list[InputError] = []

    def __bool__(self) -> bool:
        return bool(self._errors)

    def add(self, error: InputError) -> None:
        self._errors.append(error)

    @contextmanager
    def noting(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.add(error)

    def raise_any(self) -> None:
        if self._errors:
            found = list(dict.fromkeys(problem for error in self._errors for problem in error.problems))
            if len(found) > _MOST_SHOWN:
                found[_MOST_SHOWN:] = [f"... and {len(found) - _MOST_SHOWN:,} more problems."]
            whole = InputError(*found)
            whole.keys = [key for error in self._errors for key in error.keys]
            whole.patches = [patch for error in self._errors for patch in error.patches]
            raise whole from None


def listed(items: Iterable[object], most: int = 8) -> str:
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def shell_word(word: object) -> str:
    """A path or a name, as it must be written in a command that the user is told to give."""
    text = str(word)
    if os.name == "nt":
        return text if re.fullmatch(r"[\w.:/\\~-]+", text) else f'"{text}"'
    return text if re.fullmatch(r"[\w.:/-]+", text) else shlex.quote(text)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The cure for a name that is not among the choices."""
    known = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).casefold()[:100], known, n=1)
    if close:
        return f'Did you mean "{known[close[0]]}"?'
    return f"Choose from: {listed(known.values(), 20)}." if known else "Remove it."


def require_choice(argument: str, given: str, choices: Collection[str]) -> None:
    if given not in choices:
        raise InputError(f'{argument}: there is no choice "{given}". {suggestion(given, choices)}')


def warn_of(findings: Iterable[str], depth: int = 1) -> None:
    """As Python's warnings, each once. depth counts the functions between the user's line and this call."""
    for finding in dict.fromkeys(findings):
        warnings.warn(UserWarning(finding), stacklevel=depth + 2)
