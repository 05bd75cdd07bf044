"""The decorator of the kernels that only other kernels call."""

from mcmc_engine.kernels.jit import Function, _compile


def inner_kernel(function: Function) -> Function:
    """Has no entry from Python, since unpacking large tuples would take longer to compile than its work."""
    flags = {"contract", "reassoc", "nsz"}
    return _compile(function, fastmath=flags, no_cpython_wrapper=True)
