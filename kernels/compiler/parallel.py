"""Compiling a model's kernels side by side, in processes that hand their results over through the cache.

Kernels that call each other by handles are compiled apart, so the order does not matter. A helper process can
only save time: whatever it fails to deliver is compiled here afterwards.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
import types
from collections.abc import Callable, Iterable, Iterator
from importlib import import_module
from typing import Any, NamedTuple, TypeVar

import numba

from mcmc_engine.kernels.compiler.handles import POSTPONED, Bound
from mcmc_engine.kernels.compiler.jit import MODE, is_kernel

Result = TypeVar("Result")

_MOST_HELPERS = 5
_WORTH_A_HELPER = 8000  # bytes of bytecode, which take about as long to compile as a process does to start
_SERVE = "import sys, pickle; sys.path[:] = pickle.load(sys.stdin.buffer); from {} import serve; serve()"


class _Unbound(NamedTuple):
    """A kernel that Python will call. It has what a job needs of a Bound."""

    function: Any
    signature: tuple[Any, ...]

    @property
    def key(self) -> Any:
        return self

    def link(self) -> None:
        self.function.compile(self.signature)


Job = Bound | _Unbound


def compile_with_the_rest(function: Any, *arguments: Any) -> None:
    """Python will call this kernel with such arguments, so let it share any parallel compilation."""
    waiting = POSTPONED.get()
    if waiting is not None and is_kernel(function) and not function.overloads:
        waiting.append(_Unbound(function, tuple(map(numba.typeof, arguments))))


def with_parallel_compilation(build: Callable[[], Result], cores: int) -> Result:
    """Return build(), which binds kernels. It is called again if it runs one of them before it ends."""
    if cores < 2 or MODE == "plain":
        return build()
    waiting: list[Job] = []
    token = POSTPONED.set(waiting)
    try:
        built = [build()]
    except ReferenceError:
        built = []
    finally:
        POSTPONED.reset(token)
        _link_all(waiting, cores)
    return built[0] if built else build()


class _Queue:
    """Jobs for several workers. The size of a kernel's bytecode is the guess at its compile time."""

    def __init__(self, jobs: Iterable[Job]) -> None:
        self._waiting = [(job, _kernels_in(job)) for job in jobs]
        self.sizes = sorted((sum(kernels.values()) for _, kernels in self._waiting), reverse=True)
        self._taken: dict[Any, set[Any]] = {}  # the workers that have each kernel
        self._lock = threading.Lock()

    def take(self, worker: Any) -> Job | None:
        """A large job first. A kernel that two workers need is compiled twice, so they keep to their own."""

        def appeal(place: int) -> int:
            total = 0
            for function, size in self._waiting[place][1].items():
                workers = self._taken.get(function)
                total += size if workers is None else 2 * size if worker in workers else -2 * size
            return total

        with self._lock:
            if not self._waiting:
                return None
            job, kernels = self._waiting.pop(max(range(len(self._waiting)), key=appeal))
            for function in kernels:
                self._taken.setdefault(function, set()).add(worker)
            return job


def _link_all(waiting: list[Job], cores: int) -> None:
    jobs = _Queue(filter(_needs_a_compilation, {job.key: job for job in waiting}.values()))
    # This process takes the largest. Further helpers would only wait for it.
    rest = sum(jobs.sizes[1:])
    useful = -(-rest // jobs.sizes[0]) if rest > _WORTH_A_HELPER else 0
    own = jobs.take(None)
    with contextlib.ExitStack() as helpers:
        for _ in range(min(cores - 1, useful, _MOST_HELPERS)):
            helpers.enter_context(_helper(jobs))
        while own is not None:
            own.link()
            own = jobs.take(None)
    for job in waiting:
        job.link()


def _needs_a_compilation(job: Job) -> bool:
    """One that another process can do, as it can find the function by name and write to the cache."""
    from mcmc_engine.kernels.compiler.cache import KernelCache, cache_folder

    function, cache = job.function.py_func, job.function._cache
    is_ours = function.__module__.startswith("mcmc_engine.") and function.__qualname__ == function.__name__
    if not is_ours or not isinstance(cache, KernelCache) or cache.holds(job.signature):
        return False
    with contextlib.suppress(OSError):
        cache_folder().mkdir(parents=True, exist_ok=True)
    return os.access(cache_folder(), os.W_OK)


def _kernels_in(job: Job) -> dict[Any, int]:
    """The kernel and all that it calls, with the bytes of their bytecode."""
    found, unread = set(), [job.function]
    while unread:
        function = unread.pop().py_func
        if function not in found:
            found.add(function)
            names = function.__code__.co_names
            named = [function.__globals__.get(name) for name in names]
            modules = [vars(each) for each in named if isinstance(each, types.ModuleType)]
            unread += filter(is_kernel, [*named, *(module.get(name) for module in modules for name in names)])
    return {function: len(function.__code__.co_code) for function in found}


@contextlib.contextmanager
def _helper(jobs: _Queue) -> Iterator[None]:
    """A process that works through the jobs. Leaving waits for it, unless an error is on its way."""
    try:
        words = [sys.executable, "-P", "-c", _SERVE.format(__name__)]
        process = subprocess.Popen(
            words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
    except OSError:
        yield
        return
    feeder = threading.Thread(target=_feed, args=(process, jobs), daemon=True)
    feeder.start()
    try:
        yield
        feeder.join()
    finally:
        process.kill()
        feeder.join()
        with contextlib.suppress(OSError):
            process.communicate()


def _feed(process: Any, jobs: _Queue) -> None:
    def ask(request: Any) -> bool:
        process.stdin.write(pickle.dumps(request))
        process.stdin.flush()
        return bool(process.stdout.read(1))

    with contextlib.suppress(OSError, pickle.PicklingError):
        is_alive = ask(sys.path)
        while is_alive and (job := jobs.take(process)):
            function = job.function.py_func
            is_alive = ask((function.__module__, function.__name__, job.signature))


def serve() -> None:
    """The helper's side: a byte says that it is ready for another job."""
    while True:
        sys.stdout.buffer.write(b".")
        sys.stdout.buffer.flush()
        module, name, signature = pickle.load(sys.stdin.buffer)
        getattr(import_module(module), name).compile(signature)
