"""Fits on a dask.distributed scheduler, whose workers see the batch's folder at the same path."""

from collections.abc import Generator
from dataclasses import replace

from mcmc_engine.batch.fits import Outcome, perform
from mcmc_engine.batch.planning import Fit, Plan
from mcmc_engine.errors import InputError
from mcmc_engine.progress import say


def on_cluster(
    plan: Plan, fits: list[Fit], address: str, quiet: bool
) -> Generator[tuple[Fit, Outcome], None, None]:
    """Each fit's outcome, as it comes. Dask hands a lost worker's fits to others, which resume them."""
    try:
        import distributed
    except ImportError:
        raise InputError("A scheduler needs Dask. Install the extra, mcmc-engine[cluster].") from None
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{address}: no Dask scheduler answers here ({error}). Start one, or check the address, "
            "which looks like tcp://HOST:8786."
        ) from None
    with client:
        if not client.nthreads():
            say(f"Waiting for a worker to join {address}.", quiet)
        # A task, unlike scattered data, is made again when the worker that held it is lost.
        shared = client.submit(_hold, replace(plan, folder=plan.folder.absolute()), pure=False)
        futures = {client.submit(_perform, shared, fit, pure=False): fit for fit in fits}
        for future in distributed.as_completed(list(futures), loop=client.loop):
            fit = futures.pop(future)
            try:
                outcome = future.result()
            except distributed.KilledWorker:
                outcome = Outcome.of_death("it took several Dask workers with it")
            except Exception as error:
                outcome = Outcome.of_error(error)
            future.release()
            yield fit, outcome


def _hold(plan: Plan) -> Plan:
    return plan


def _perform(plan: Plan, fit: Fit) -> Outcome:
    if not plan.folder.is_dir():
        message = f"{plan.folder}: a worker cannot see this folder. Choose one that all machines share."
        return Outcome.of_error(InputError(message))
    return perform(plan, fit, threads=1)
