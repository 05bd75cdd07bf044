"""Abundance maps from counts on a grid, by the four processes of Conn et al. (2015)."""

from mcmc_engine.models.spatiotemporal.model import Spatiotemporal

__all__ = ["Spatiotemporal"]
