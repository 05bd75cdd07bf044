"""Progress on stderr, so that nothing runs in silence.

Work declares its phases wherever it is done. They are shown only inside `reporting`, and only once they last:
a line now and then, with the time left where the phase can count its steps.
"""

import sys
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self, TypeVar

Item = TypeVar("Item")

FIRST_SILENCE, _LONGEST_SILENCE = 4.0, 60.0  # seconds; each line waits half as long again as the last
_LOG_LINES = 5

_is_shown = ContextVar("is_shown", default=False)
_enclosing: "ContextVar[Phase | None]" = ContextVar("enclosing", default=None)


def say(message: str, quiet: bool = False) -> None:
    if not quiet:
        print(message, file=sys.stderr, flush=True)


@contextmanager
def reporting(quiet: bool) -> Iterator[None]:
    token = _is_shown.set(not quiet)
    try:
        yield
    finally:
        _is_shown.reset(token)


@contextmanager
def announcing_compilation(quiet: bool) -> Iterator[None]:
    """Report the phases inside, and say so if anything has to be compiled."""
    from mcmc_engine.kernels.compiler.events import on_compilation

    silent = quiet

    def announce() -> None:
        nonlocal silent
        say("Compiling for this model. This happens once; later runs start at once.", silent)
        silent = True

    with reporting(quiet), on_compilation(announce):
        yield


def spoken_duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class Phase:
    """A context manager. Inside a phase that counts its steps, further phases say nothing."""

    def __init__(self, title: str, total: int | None = None, done: int = 0) -> None:
        self.title, self.total, self.done = title, total, done
        self._began = self._last_line = time.monotonic()
        # Its time and `done`. It may include compiling, so the pace leaves it out.
        self._first_step: tuple[float, int] | None = None
        self._ended, self._is_interrupted = threading.Event(), False
        self._outer = _enclosing.get()
        self._is_counted: bool = total is not None or bool(self._outer and self._outer._is_counted)
        self.is_shown = _is_shown.get() and not (self._outer and self._outer._is_counted)

    def __enter__(self) -> Self:
        _enclosing.set(self)
        if self.is_shown:
            threading.Thread(target=self._break_silences, daemon=True).start()
            if self._outer:
                self._outer._is_interrupted = True
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        if _enclosing.get() is self:  # a `counted` that was left early may be closed much later
            _enclosing.set(self._outer)
        if self._outer:
            self._outer._is_interrupted = False

    def advance(self, steps: int = 1) -> None:
        self.done += steps
        if self._first_step is None:
            self._first_step = time.monotonic(), self.done

    def seconds_left(self) -> float | None:
        if self.total is None or self._first_step is None or self.done == self._first_step[1]:
            return None
        then, done_then = self._first_step
        return (time.monotonic() - then) * (self.total - self.done) / (self.done - done_then)

    def show(self) -> None:
        self._last_line = time.monotonic()
        elapsed, left = spoken_duration(self._last_line - self._began), self.seconds_left()
        if not self.total:
            say(f"{self.title}: {elapsed} so far")
        elif left is None or left < 1:
            say(f"{self.title}: {self.done / self.total:.0%} after {elapsed}")
        else:
            share = self.done / self.total
            say(f"{self.title}: {share:.0%} after {elapsed}, about {spoken_duration(left)} left")

    def _break_silences(self) -> None:
        silence = FIRST_SILENCE
        while not self._ended.wait(silence):
            if not self._is_interrupted and time.monotonic() - self._last_line >= silence / 2:
                self.show()
            silence = min(1.5 * silence, _LONGEST_SILENCE)


def counted(title: str, items: Collection[Item]) -> Iterator[Item]:
    """Go through the items as a phase."""
    with Phase(title, len(items)) as phase:
        for item in items:
            yield item
            phase.advance()


class Sampling(Phase):
    """The iterations of all chains, warm-up included: a bar on a terminal, and a few lines in a log."""

    def __init__(self, done: int, total: int) -> None:
        super().__init__("Warming up", total, done)
        self._bar = None
        if self.is_shown and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            from tqdm import tqdm

            self._bar = tqdm(total=total, initial=done, unit=" iterations", leave=False, file=sys.stderr)

    def add(self, iterations: int, warming: bool) -> None:
        assert self.total
        fifths, self.title = self.done * _LOG_LINES // self.total, "Warming up" if warming else "Sampling"
        self.advance(iterations)
        if self._bar is not None:
            self._bar.set_description(self.title, refresh=False)
            self._bar.update(iterations)
        elif self.is_shown and self.done * _LOG_LINES // self.total > fifths:
            self.show()

    def show(self) -> None:
        if self._bar is None:
            super().show()
        else:
            self._bar.refresh()

    def __exit__(self, *error: object) -> None:
        super().__exit__(*error)
        if self._bar is not None:
            self._bar.close()
