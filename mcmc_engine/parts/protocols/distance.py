"""Distance sampling from points or lines, in bands or with exact distances."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta

from mcmc_engine.errors import Finding, InputError
from mcmc_engine.inputs.schema import Section
from mcmc_engine.inputs.table import Mask, Table
from mcmc_engine.kernels.compiler.handles import Transform
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.kernels.detection.distance import Distances, distance_chances, pull_back_distance
from mcmc_engine.kernels.detection.key_functions import KEYS, LINE, POINT
from mcmc_engine.parameters import Parameters, Rate
from mcmc_engine.parts.curves import Curve
from mcmc_engine.parts.protocols.key_functions import band_chances, detection
from mcmc_engine.parts.protocols.stage import OptionError, Stage, Visits
from mcmc_engine.surveys.details.detail import BLANK, LEFT_OUT, Detail, require_filled

_MOST_BANDS = 200
_BANDS_OF_EXACT = 10  # for the test of fit and the picture
_CURVE_POINTS = 61
_MOST_LEFT_OUT = 0.25  # of the animals; the usual advice is to truncate 5 to 15%
_LEAST_REACH = 0.2  # of w, by the farthest animal; less suggests two units of distance
_ENOUGH_TO_JUDGE = 10  # animals
_SHAPE_PRIOR = "normal(1, 0.6)"  # b from about 0.8, a spike, to 9, a cliff
_CAPTION = (
    "The curve is the chance of detection, averaged over the animals in range. Each bar is the animals "
    "recorded in a band, as a share of those that it is estimated to have held."
)


class DistanceOptions(Section):
    transect: Literal["point", "line"]
    key: Literal["half_normal", "hazard_rate", "exponential"] = "half_normal"
    breaks: Annotated[list[float], Meta(description="The ends of the bands, from 0.")] | None = None
    truncation: Annotated[float, Meta(gt=0, description="For exact distances, the farthest.")] | None = None


def distance_stage(options: DistanceOptions) -> "Distance":
    if options.breaks is None:
        if options.truncation is None or not np.isfinite(options.truncation):
            message = (
                'give the bands, as in "breaks: [0, 25, 50, 100]", or the farthest exact distance to use, as '
                'in "truncation: 100".'
            )
            raise OptionError("distance", message)
        return ExactDistance(options, np.linspace(0, options.truncation, _BANDS_OF_EXACT + 1))
    breaks = np.array(options.breaks, float)
    faults = [
        (not np.isfinite(breaks).all(), "the last band must end. Leave out the one that has no outer edge"),
        (breaks.size and breaks[0] != 0, "the first break must be 0. Add it, so that each band has two ends"),
        (not (np.diff(breaks) > 0).all(), "each break must be above the one before. Give ends, not widths"),
        (breaks.size < 3, "one band cannot show how detection falls. Give two or more"),
        (breaks.size > _MOST_BANDS + 1, f"the limit is {_MOST_BANDS} bands. Give fewer"),
    ]
    for is_faulty, message in faults:
        if is_faulty:
            raise OptionError("distance.breaks", f"{message}, as in [0, 25, 50, 100].")
    if options.truncation not in (None, breaks[-1]):
        raise OptionError(
            "distance.truncation", "the last break is the truncation. Keep one of the two keys."
        )
    return Distance(options, breaks)


class Distance(Stage):
    """A band holds its outer edge, and the first holds 0 too."""

    detail: Detail
    check = "distances"

    def __init__(self, options: DistanceOptions, breaks: Vector) -> None:
        self.transect, self.key, self.breaks = options.transect, options.key, breaks
        self.dimensions, self.truncation = POINT if self.transect == "point" else LINE, float(breaks[-1])
        cells, stems = tuple(str(band) for band in range(1, breaks.size)), ("dc", "ydistance", "ydist")
        self.detail = Detail("band", cells, measured="distance", edges=tuple(breaks.tolist()), stems=stems)
        self.unit = ""  # of distance, if the user gave it
        self._left_out, self._cautions = 0.0, list[str]()

    @property
    def labels(self) -> list[str]:
        return [f"distance {near:g} to {far:g}" for near, far in zip(self.breaks, self.breaks[1:])]

    def read(self, records: Table, has_animals: Mask) -> Integers:
        if "distance" not in records:
            cell = self.detail.read(records, has_animals)
        else:
            cell = self._measured(records, has_animals)
        counts = np.where(has_animals, records["count"].numbers(), 0)
        self._left_out = counts[cell == LEFT_OUT].sum()
        if self._left_out == counts.sum() > 0:
            raise InputError(
                f"{records.source}: every animal is beyond {self.truncation:g}, where options.distance ends. "
                "Give the distances and the options in one unit."
            )
        if self._left_out > _MOST_LEFT_OUT * counts.sum():
            message = (
                f"{records.source}: {self._left_out:,.0f} of {counts.sum():,.0f} animals are beyond "
                f"{self.truncation:g}, and were left out. Check that the distances and options.distance are "
                "in one unit, or reach farther."
            )
            self._cautions += records.query("many_beyond_truncation", message)
        return cell

    def _measured(self, records: Table, has_animals: Mask) -> Integers:
        self.distances = distances = records.numbers("distance", empty="a survey that saw nothing")
        message = '"{}" is negative. Give the distance without its sign, whichever side the animal was on.'
        records.refuse(distances < 0, "distance", message)
        require_filled(records, "distance", has_animals)
        cell = np.where(distances > self.truncation, LEFT_OUT, self._band_of(distances))
        cell[np.isnan(distances)] = BLANK
        if self.detail.cells and "band" in records:
            labels = records["band"]
            named = np.array([*map(self.detail.cell_named, labels.levels), BLANK])[labels.codes]
            message = (
                '"{}" is not the band of this row\'s distance. Correct one, or rename the column that is not '
                "about the distance to the animal."
            )
            records.refuse((labels.codes >= 0) & (cell >= 0) & (named != cell), "band", message)
        farthest = distances[has_animals].max(initial=0)
        if has_animals.sum() >= _ENOUGH_TO_JUDGE and (
            farthest < _LEAST_REACH * self.truncation or farthest <= self.breaks[1]
        ):
            message = (
                f"{records.source}: no distance is above {farthest:g}, and options.distance reaches to "
                f"{self.truncation:g}. Give both in one unit. If the column holds the numbers of bands, name "
                'it "band".'
            )
            self._cautions += records.query("distances_too_short", message)
        return cell

    def _band_of(self, distances: Vector) -> Integers:
        return np.clip(np.searchsorted(self.breaks, distances) - 1, 0, self.breaks.size - 2)

    def declare(self, parameters: Parameters, visits: Visits) -> list[Rate]:
        parameters.study.cautions += self._cautions
        frame, typical = visits.frame()[0], float(np.log(self.truncation / 2))
        prior = f"normal({typical:.3g}, 1)"
        rates = [parameters.add_rate("distance_scale", frame, "log", start=typical, intercept_prior=prior)]
        if self.key == "hazard_rate":
            rates.append(
                parameters.add_rate("distance_shape", frame, "log", start=1.0, intercept_prior=_SHAPE_PRIOR)
            )
        return rates

    def bind(self, rows: int) -> Transform:
        return self._bound(rows, self.breaks, np.zeros(0), np.zeros(0, np.int64), np.zeros(0))

    def _bound(
        self, rows: int, breaks: Vector, exact: Vector, row_of: Integers, animals: Vector
    ) -> Transform:
        data = Distances(
            KEYS.index(self.key),
            self.dimensions,
            breaks / self.truncation,
            float(np.log(self.truncation)),
            exact / self.truncation,
            row_of,
            animals,
            log_scale=np.zeros(rows),
            by_scale=np.zeros((breaks.size - 1) * rows),
            by_shape=np.zeros((breaks.size - 1) * rows),
            by_exact=np.zeros(2 * rows),
        )
        return Transform(distance_chances, pull_back_distance, data)

    def _relative(self, predictors: Matrix) -> Matrix:
        """With σ as a share of w."""
        return np.vstack([predictors[0] - np.log(self.truncation), *predictors[1:]])

    def chances(self, predictors: Matrix) -> Matrix:
        return band_chances(
            self.key, self.dimensions, self.breaks / self.truncation, self._relative(predictors)
        )

    def describe(self) -> list[str]:
        form = f"in {len(self.detail.cells)} bands" if self.detail.cells else "exact"
        reach = f"{self.truncation:g} {self.unit}".strip()
        return [
            f"distances from {self.transect}s, {form}, to {reach}, with the {self.key.replace('_', '-')} key",
            *([f"left out: {self._left_out:,.0f} beyond {reach}"] if self._left_out else []),
        ]

    def notes(self) -> list[str]:
        if not self._left_out:
            return []
        reach = f"{self.truncation:g} {self.unit}".strip()
        return [Finding("beyond_truncation", f"Records beyond {reach} were left out: {self._left_out:,.0f}.")]

    def curve(self, predictors: Sequence[Matrix], shares: Sequence[Vector], seen: Vector) -> Curve:
        """The mean g of the animals in range, over each band's count as a share of those that it held."""
        grid, curves, in_range = np.linspace(0, 1, _CURVE_POINTS), [], []
        for draw, share in zip(predictors, shares):
            weights = share / np.maximum(self.chances(draw).sum(axis=0), 1e-300)
            curves.append(detection(self.key, grid[:, None], self._relative(draw)) @ weights / weights.sum())
            in_range.append(seen.sum() * weights.sum())
        held = np.median(in_range) * np.diff((self.breaks / self.truncation) ** self.dimensions)
        axes = f"distance ({self.unit})" if self.unit else "distance", "chance of detection"
        return Curve(
            "distance",
            "Detection function",
            _CAPTION,
            *axes,
            grid * self.truncation,
            np.array(curves),
            self.breaks,
            seen / held,
        )


class ExactDistance(Distance):
    """Its bands serve only the test of fit and the picture."""

    def __init__(self, options: DistanceOptions, breaks: Vector) -> None:
        super().__init__(options, breaks)
        self.detail = Detail("distance", ())

    def bind_exact(self, rows: int, records: Integers, row_of: Integers, animals: Vector) -> Transform:
        """With one cell, and Σ log g of these records."""
        return self._bound(rows, self.breaks[[0, -1]], self.distances[records], row_of, animals)

    def log_spread(self, records: Integers) -> Vector:
        """log f of these records' distances. At a point f(0) is 0 whatever the parameters, so f(w) serves."""
        shares = self.distances[records] / self.truncation
        log_shares = np.log(np.where(shares > 0, shares, 1))
        return np.log(self.dimensions / self.truncation) + (self.dimensions - 1) * log_shares

    def log_detection(self, records: Integers, predictors: Matrix) -> Vector:
        """log g of these records, each with its own column of predictors."""
        return np.log(
            detection(self.key, self.distances[records] / self.truncation, self._relative(predictors))
        )

    def observe(self, predictors: Matrix, row: Integers, rng: Generator) -> tuple[Integers, Any]:
        shares = rng.random(row.size) ** (1 / self.dimensions)
        is_seen = rng.random(row.size) < detection(self.key, shares, self._relative(predictors)[:, row])
        distances = shares * self.truncation
        return np.where(is_seen, self._band_of(distances), BLANK), distances
