"""A picture of a fitted curve over a histogram, such as a detection function over the distances seen."""

from dataclasses import dataclass

from mcmc_engine.kernels.compiler.jit import Matrix, Vector


@dataclass
class Curve:
    name: str  # by which a user asks for it
    title: str
    caption: str
    x_name: str
    y_name: str
    x: Vector
    draws: Matrix  # (draw, x)
    edges: Vector  # of the bars
    bars: Vector  # the data, on the curve's scale
