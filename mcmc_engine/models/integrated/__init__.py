"""Integrated population models: counts, marked animals and nests under one likelihood."""

from mcmc_engine.models.integrated.model import Integrated

__all__ = ["Integrated"]
