"""Counts of groups, joined to the known fates of their marked animals."""

from mcmc_engine.models.known_fate_nmixture.model import KnownFateNMixture

__all__ = ["KnownFateNMixture"]
