"""Differences between animals in detection: a normal effect on the logit, or a mixture of classes."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.kernels.captures.nodes import Nodes
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.parameters import Parameters, Rate
from mcmc_engine.variables import Draws, Variable

NOTHING = Span(0, 0)

# Gauss–Hermite rules: the order, and the central nodes that are kept, which hold all but 1e-9 of the mass.
_RULES = ((8, 8), (12, 12), (16, 16), (24, 20), (34, 24), (60, 32), (96, 40), (140, 48), (250, 64), (570, 96))
_ACCURACY = 10.0  # minus the log of the relative error that is aimed at, for the most often surveyed animal
_GRID = np.linspace(-6, 6, 49)


@functools.cache
def _rules() -> tuple[Vector, Vector]:
    from scipy.special import roots_hermitenorm

    kept = [
        np.array(roots_hermitenorm(order))[:, (order - count) // 2 :][:, :count] for order, count in _RULES
    ]
    return np.concatenate([points for points, _ in kept]), np.concatenate([w / w.sum() for _, w in kept])


@dataclass
class Heterogeneity:
    sd: Span
    gaps: Span
    splits: Span
    information: float  # the most that one animal's history can hold on its own effect

    @classmethod
    def declare(cls, parameters: Parameters, detection: Rate, surveys: int) -> "Heterogeneity":
        """surveys is the most that any animal is known to have been exposed to."""
        study = parameters.study
        terms, classes = [term.name for term in detection.design.random], study.config.options.mixture_classes
        sd = gaps = splits = NOTHING
        if "animal" in terms:
            if not detection.independent or "animal" not in detection.independent.sd_slots:
                message = 'the effect of an animal cannot be correlated with a slope. Write "||" for "|".'
                raise study.error("formulas.detection", message)
            if classes > 1:
                message = "detection has (1 | animal) too, and both describe the same differences. Keep one."
                raise study.error("options.mixture_classes", message)
            slot = detection.independent.sd_slots["animal"]
            sd = Span(slot, slot + 1)
        if classes > 1:
            steps = [f"{k}→{k + 1}" for k in range(1, classes)]
            gaps = parameters.add(
                "class_gap",
                "half_normal(2)",
                labels=steps,
                dimension="class_step",
                low=0,
                start=1.0,
                description="the rise in logit detection from one class of animals to the next",
            ).span
            splits = parameters.add(
                "class_split",
                [f"beta(1, {classes - k})" for k in range(1, classes)],
                labels=steps,
                dimension="class_step",
                low=0,
                high=1,
                description="each class's share of the animals in it and in the classes above",
                headline=False,
            ).span
        return cls(sd, gaps, splits, 1 + surveys / 4)

    @property
    def is_normal(self) -> bool:
        return self.sd != NOTHING

    @property
    def classes(self) -> int:
        return self.gaps.stop - self.gaps.start + 1

    @property
    def most_nodes(self) -> int:
        return _RULES[-1][1] if self.is_normal else self.classes

    @property
    def reach(self) -> Vector:
        """The largest sd for each rule: with x = sd² × information, the error is near (x / (2 + x))^order."""
        orders = np.array([order for order, _ in _RULES])
        return np.sqrt(2 / np.expm1(_ACCURACY / orders) / self.information)

    def nodes(self) -> Nodes:
        first = np.cumsum([0, *(count for _, count in _RULES)])
        points, masses = _rules() if self.is_normal else np.zeros((2, 0))
        return Nodes(self.sd, self.reach, first, points, masses, self.gaps, self.splits)

    def nodes_at(self, values: Vector) -> int:
        """How many the kernel uses."""
        if not self.is_normal:
            return self.classes
        return _RULES[np.searchsorted(self.reach[:-1], values[self.sd.start])][1]

    def classes_at(self, values: Vector) -> tuple[Vector, Vector]:
        """Shifts of the logit and their masses. A normal effect gives a fine grid."""
        if self.is_normal:
            masses = np.exp(-(_GRID**2) / 2)
            return values[self.sd.start] * _GRID, masses / masses.sum()
        splits = values[slice(*self.splits)]
        masses = np.append(splits, 1) * np.append(1, np.cumprod(1 - splits))
        return np.append(0, np.cumsum(values[slice(*self.gaps)])), masses

    def draw_shifts(self, values: Vector, animals: int, rng: Generator) -> Vector:
        if self.is_normal:
            return rng.normal(0, values[self.sd.start], animals)
        shifts, masses = self.classes_at(values)
        return rng.choice(shifts, animals, p=masses)

    @property
    def variables(self) -> list[Variable]:
        """What `write_class_shares` records."""
        if self.classes == 1:
            return []
        description = "the share of animals in each class, from the least detectable"
        labels = [str(k + 1) for k in range(self.classes)]
        return [Variable("class_share", {"class": labels}, description=description)]

    def warnings(self, trace: Draws) -> Iterator[str]:
        if self.is_normal:
            sds = trace["detection_sd"].sel(detection_random_term="animal").values
            if (sds > self.reach[-1]).mean() > 0.01:
                yield (
                    Finding(
                        "quadrature_inexact",
                        f"The sd of detection between animals often exceeds {self.reach[-1]:.2g}, "
                        "where its quadrature loses accuracy. Use options.mixture_classes, or give "
                        "detection_sd a firmer prior.",
                    )
                )
