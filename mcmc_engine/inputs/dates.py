"""Dates as people write them, turned into ISO text, which sorts in order of time."""

import datetime
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from mcmc_engine.inputs.months import month_number

DAYS_A_YEAR = 365.25

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_CLOCK = r"(?:[T ] ?(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)?(?:Z| ?UTC| ?[-+]\d\d:?\d\d)?)?"
_FORMS = [
    re.compile(form + _CLOCK, re.ASCII | re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<day>\d\d?)(?:[-/]|\. ?)(?P<month>\d\d?)(?:[-/]|\. ?)(?P<year>\d{4}|\d\d)",
        r"(?P<day>\d\d?)(?:st|nd|rd|th|er|º|\.)?(?:[-/ ]| de )?"
        r"(?P<month>[a-zà-ü]{3,9})\.?,?(?:[-/ ]| de )?(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3,9})\.?[- ](?P<day>\d\d?)(?:st|nd|rd|th)?,?[- ](?P<year>\d{4}|\d\d)",
    )
]
_COMPACT = re.compile(r"(?:19|20)\d{6}", re.ASCII)
_SERIAL = re.compile(r"[345]\d{4}", re.ASCII)
_ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?: (\d\d):(\d\d)(?::(\d\d))?)?", re.ASCII)


class Reading(NamedTuple):
    """A date's ISO text with the day taken first, and with the month first; "" where there is no such day."""

    dmy: str
    mdy: str


def read_date(text: str, short_years: bool = True) -> Reading | None:
    """None for a text that does not look like a date."""
    for form in _FORMS:
        match = form.fullmatch(text)
        if match is None or (len(match["year"]) == 2 and not short_years):
            continue
        year, day, name = int(match["year"]), int(match["day"]), match["month"].lower()
        if len(match["year"]) == 2:
            year += 2000 if year < 50 else 1900
        month = int(name) if name.isdigit() else month_number(name)
        if month or name.isdigit():
            clock = match.groups()[3:]
            as_written = _iso(year, month, day, clock)
            return Reading(as_written, _iso(year, day, month, clock) if form is _FORMS[1] else as_written)
    return None


def numbered_dates(texts: Sequence[str], has_serials: bool) -> list[str] | None:
    """If all are dates written as 20190531, or as the serial numbers that Excel shows for 1982 to 2064."""
    if all(map(_COMPACT.fullmatch, texts)):
        dates = [_iso(int(text[:4]), int(text[4:6]), int(text[6:]), [None] * 4) for text in texts]
        return dates if all(dates) else None
    if has_serials and all(map(_SERIAL.fullmatch, texts)):
        return [iso_text(datetime.datetime(1899, 12, 30) + datetime.timedelta(int(text))) for text in texts]
    return None


def _iso(year: int, month: int, day: int, clock: Sequence[str | None]) -> str:
    hour, minute, second = (int(part or 0) for part in clock[:3])
    if clock[3]:
        hour = hour % 12 + 12 * (clock[3].lower() == "pm")
    try:
        return iso_text(datetime.datetime(year, month, day, hour, minute, second))
    except ValueError:
        return ""


def iso_text(moment: datetime.datetime) -> str:
    """Without the seconds or the time of day, where those are zero."""
    return moment.isoformat(" ", "seconds")[:19].removesuffix(":00").removesuffix(" 00:00")


def to_day(text: str) -> float:
    """Days since 1970 of a date as a Table holds it, and NaN for any other text."""
    match = _ISO.fullmatch(text)
    if match is None:
        return math.nan
    year, month, day, hour, minute, second = (int(part or 0) for part in match.groups())
    try:
        return (
            datetime.date(year, month, day).toordinal() - _EPOCH + (hour + (minute + second / 60) / 60) / 24
        )
    except ValueError:
        return math.nan
