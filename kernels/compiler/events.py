"""Being told when Numba compiles."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event


class _Listener(event.Listener):
    def __init__(self, before: Callable[[], Any], after: Callable[[], Any]) -> None:
        self._before, self._after = before, after

    def on_start(self, _: Any) -> None:
        self._before()

    def on_end(self, _: Any) -> None:
        self._after()


@contextmanager
def on_compilation(before: Callable[[], Any]) -> Iterator[None]:
    """Call this before each function that is compiled, and so was not in the cache."""
    with event.install_listener("numba:compile", _Listener(before, lambda: None)):
        yield


def around_compiler_lock(before: Callable[[], Any], after: Callable[[], Any]) -> None:
    """For the rest of the process, call these around each look in the cache and each compilation."""
    event.register("numba:compiler_lock", _Listener(before, after))
