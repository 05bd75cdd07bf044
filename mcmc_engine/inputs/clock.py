"""Times of day, such as 06:15 or 6:15 pm, as minutes after midnight."""

import math
import re

import numpy as np

from mcmc_engine.inputs.labels import Labels, Vector

MINUTES_A_DAY = 1440
_CLOCK = re.compile(
    r"(\d\d?)[:h]([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?(?:([ap])\.?m\.?)?", re.ASCII | re.IGNORECASE
)
# Surveys run through midnight if they leave no break this long around it, and a longer one elsewhere.
_SHORT_BREAK, _LONG_BREAK = 180, 360


def to_minutes(text: str) -> float:
    match = _CLOCK.fullmatch(text)
    if match is None:
        return math.nan
    hour = int(match[1]) if match[4] is None else int(match[1]) % 12 + 12 * (match[4].lower() == "p")
    return 60 * hour + int(match[2]) + float(match[3] or 0) / 60


def minutes_of(labels: Labels) -> Vector:
    """NaN for a cell that is no time of day."""
    return np.array([*map(to_minutes, labels.levels), math.nan])[labels.codes]


def clock_text(minutes: float) -> str:
    seconds = round(60 * minutes)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def start_of_day(minutes: Vector) -> float:
    """0 or, for surveys that run through midnight, the middle of their daytime break."""
    times = np.unique(minutes)
    breaks = np.diff(times)
    if not breaks.size or times[0] + MINUTES_A_DAY - times[-1] > _SHORT_BREAK or breaks.max() < _LONG_BREAK:
        return 0.0
    return float(times[breaks.argmax()] + breaks.max() / 2)
