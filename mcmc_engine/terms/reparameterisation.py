"""A model's own coordinates for some of its scalar parameters, in which the chains mix better."""

from mcmc_engine.kernels.compiler.handles import Transform
from mcmc_engine.kernels.compiler.jit import Integers, Vector


class Reparameterisation:
    """The sampler's numbers arrive in `slots` of the values, whose priors must be unbounded.

    The transform replaces them by the parameters. Its term is their log prior, with the log Jacobian.
    """

    slots: Integers

    def bind(self) -> Transform:
        """With fresh scratch."""
        raise NotImplementedError

    def as_sampled(self, values: Vector) -> None:
        """The inverse of the transform, in place."""
        raise NotImplementedError
