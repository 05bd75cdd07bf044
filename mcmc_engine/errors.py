"""The errors that users are meant to read."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Something that the user can put right. Each problem names the file, the place and the cure."""

    def __init__(self, *problems: str) -> None:
        super().__init__("\n".join(problems))
        self.problems = problems


class Problems:
    """Gathers the errors of independent checks, so that the user sees them all at once."""

    def __init__(self) -> None:
        self._found: list[str] = []

    def add(self, error: InputError) -> None:
        self._found += [problem for problem in error.problems if problem not in self._found]

    @contextmanager
    def noting(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.add(error)

    def raise_any(self) -> None:
        if self._found:
            raise InputError(*self._found)


def listed(items: Iterable[object], most: int = 8) -> str:
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The cure for a name that is not among the choices."""
    known = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).casefold()[:100], known, n=1)
    if close:
        return f'Did you mean "{known[close[0]]}"?'
    return f"Choose from: {listed(known.values(), 20)}." if known else "Remove it."
