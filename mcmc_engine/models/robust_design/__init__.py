"""Pollock's robust design, for capture histories."""

from mcmc_engine.models.robust_design.model import RobustDesign

__all__ = ["RobustDesign"]
