"""Progress on stderr: a bar on a terminal, and a few plain lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mcmc_engine.kernels.compiler.events import on_compilation

_LOG_LINES = 5


def say(message: str, quiet: bool = False) -> None:
    if not quiet:
        print(message, file=sys.stderr, flush=True)


@contextmanager
def announcing_compilation(quiet: bool) -> Iterator[None]:
    silent = quiet

    def announce() -> None:
        nonlocal silent
        say("Compiling for this model. This happens once; later runs start at once.", silent)
        silent = True

    with on_compilation(announce):
        yield


class Progress:
    """Counts the iterations of all chains, warm-up included."""

    def __init__(self, done: int, total: int, quiet: bool) -> None:
        self._done, self._total, self._quiet = done, total, quiet
        self._began, self._bar = time.monotonic(), None
        if not quiet and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            from tqdm import tqdm

            self._bar = tqdm(total=total, initial=done, unit=" iterations", leave=False, file=sys.stderr)

    def advance(self, iterations: int, warming: bool) -> None:
        before, self._done = self._done, self._done + iterations
        phase = "warm-up" if warming else "sampling"
        if self._bar is not None:
            self._bar.set_description(phase, refresh=False)
            self._bar.update(iterations)
        elif self._done * _LOG_LINES // self._total > before * _LOG_LINES // self._total:
            say(
                f"{self._done / self._total:4.0%} after {time.monotonic() - self._began:.1f} s ({phase})",
                self._quiet,
            )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
