"""The decorator of the kernels that only other kernels call."""

from mcmc_engine.kernels.jit import Function, _compile


def inner_kernel(function: Function) -> Function:
    """Counts no references and has no entry from Python, so it can neither allocate nor be called there.

    These kernels take many views of large tuples, and both would cost more than their arithmetic.
    """
    flags = {"contract", "reassoc", "nsz"}
    return _compile(function, fastmath=flags, _nrt=False, no_cpython_wrapper=True)
