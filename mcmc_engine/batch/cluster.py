"""Fits on a dask.distributed scheduler, whose workers see the batch's folder at the same path."""

import secrets
import time
import warnings
from collections.abc import Generator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import mcmc_engine
from mcmc_engine.batch.fits import Outcome, perform
from mcmc_engine.batch.planning import Fit, Plan
from mcmc_engine.errors import InputError, listed
from mcmc_engine.inference.runner import is_cancelled
from mcmc_engine.progress import say
from mcmc_engine.storage.writer import is_being_written

_SECONDS_BETWEEN_LOOKS = 0.1
_SECONDS_FOR_A_STOPPED_FIT = 120  # it cannot stop while it compiles
_SAME_EVERYWHERE = "Install the same versions here, on the scheduler and on every worker, and restart them."


class StillStopping(KeyboardInterrupt):
    """A second Ctrl-C, which did not wait for the workers to save."""


def on_cluster(
    plan: Plan, fits: list[Fit], address: str, quiet: bool
) -> Generator[tuple[Fit, Outcome], None, None]:
    """Each fit's outcome, as it comes. Dask hands a lost worker's fits to others, which resume them."""
    try:
        import distributed
    except ImportError:
        raise InputError("A scheduler needs Dask. Install the extra, mcmc-engine[cluster].") from None
    with _connect(address) as client:
        if not client.nthreads():
            say(f"Waiting for a worker to join {address}.", quiet)
            _await_worker(client)
        _require_same_versions(client, address)
        batch = f"fit-{secrets.token_hex(8)}"
        # A task, unlike scattered data, is made again when the worker that held it is lost.
        shared = client.submit(_hold, replace(plan, folder=plan.folder.absolute()), pure=False)
        futures: dict[Any, Fit] = {}
        try:
            for number, fit in enumerate(fits):
                futures[client.submit(_perform, shared, fit, key=f"{batch}-{number}")] = fit
            for future in distributed.as_completed(list(futures), loop=client.loop):
                try:
                    outcome = future.result()
                except distributed.KilledWorker:
                    outcome = Outcome.of_death("it took several Dask workers with it")
                except Exception as error:
                    outcome = Outcome.of_error(error)
                future.release()
                yield futures.pop(future), outcome
        finally:
            if futures:
                _stop(client, list(futures), batch, quiet)


def _connect(address: str) -> Any:
    import distributed
    from distributed.versions import VersionMismatchWarning

    try:
        # Its table of versions gives way to our message, which says what to do.
        with warnings.catch_warnings(action="ignore", category=VersionMismatchWarning):
            return distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{address}: no Dask scheduler answers here ({error}). Start one, or check the address, "
            "which looks like tcp://HOST:8786."
        ) from None
    except Exception as error:
        raise InputError(
            f"{address}: the scheduler does not understand this machine's Dask, {distributed.__version__}, "
            f"so it probably has another version ({type(error).__name__}: {error}). {_SAME_EVERYWHERE}"
        ) from None


def _await_worker(client: Any) -> None:
    """A fit sent to a worker of another version kills it unseen, so none is sent before one is checked."""
    # An adaptive cluster starts no worker until a task waits. This one is for a worker that never comes.
    waiting = client.submit(int, workers=[f"absent-{secrets.token_hex(8)}"], pure=False)
    while not client.nthreads():
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    waiting.release()


def _require_same_versions(client: Any, address: str) -> None:
    found = client.get_versions()
    others = {"the scheduler": found["scheduler"]}
    others |= {f"the worker {name}": versions for name, versions in found["workers"].items()}
    ours = found["client"]["packages"]["distributed"]
    theirs = {name: versions["packages"]["distributed"] for name, versions in others.items()}
    _require_same(address, "Dask", ours, theirs)
    engines = client.run(_engine_version, on_error="return")
    theirs = {
        f"the worker {name}": version if isinstance(version, str) else f"none that works ({version})"
        for name, version in engines.items()
        if not isinstance(version, OSError)  # it has just left
    }
    _require_same(address, "mcmc-engine", mcmc_engine.__version__, theirs)


def _require_same(address: str, package: str, ours: str, theirs: dict[str, str]) -> None:
    differing = [f"{name} has {version}" for name, version in theirs.items() if version != ours]
    if differing:
        raise InputError(
            f"{address}: this machine has {package} {ours}, but {listed(differing, 3)}. {_SAME_EVERYWHERE}"
        )


def _stop(client: Any, futures: list[Any], batch: str, quiet: bool) -> None:
    """Dask cannot stop a running task, so wait until each fit has seen that it is cancelled, and saved."""
    try:
        with suppress(OSError):  # the scheduler has gone
            client.cancel(futures)
            say("Waiting for the workers to save their fits.", quiet)
            while True in client.run(_has_fits_of, batch, on_error="ignore").values():
                time.sleep(_SECONDS_BETWEEN_LOOKS)
    except KeyboardInterrupt:
        raise StillStopping from None


# The rest runs on the workers.


def _engine_version() -> str:
    return mcmc_engine.__version__


def _has_fits_of(batch: str, dask_worker: Any) -> bool:
    return any(str(key).startswith(batch) for key in dask_worker.state.tasks)


def _hold(plan: Plan) -> Plan:
    return plan


def _perform(plan: Plan, fit: Fit) -> Outcome:
    import distributed

    if not plan.folder.is_dir():
        message = f"{plan.folder}: a worker cannot see this folder. Choose one that all machines share."
        return Outcome.of_error(InputError(message))
    worker = distributed.get_worker()
    task = worker.state.tasks[worker.get_current_task()]

    def cancelled() -> bool:
        """By Ctrl-C, or by the scheduler once the batch's own process has died."""
        return task.state == "cancelled"

    # The same fit of a batch that was just stopped may still be saving.
    deadline = time.monotonic() + _SECONDS_FOR_A_STOPPED_FIT
    while is_being_written(plan.folder / fit.file) and not cancelled() and time.monotonic() < deadline:
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    token = is_cancelled.set(cancelled)
    try:
        return perform(plan, fit, threads=1)
    except KeyboardInterrupt:  # which would end the worker
        return Outcome("failed", "It was stopped. Give the same command again to go on.")
    finally:
        is_cancelled.reset(token)
