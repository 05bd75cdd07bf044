"""Values that are legal but seldom meant: codes for a missing value, twin labels, and disguised times."""

import re

import numpy as np

from mcmc_engine.inputs.labels import Integers, Labels, Mask, Vector
from mcmc_engine.inputs.months import without_accents

_PLACEHOLDER = re.compile(
    r"[<(\[]?(?:n\.? ?[adr]\.?|[ns]/[adrv]|k\. ?a\.?|s\.d\.|n\.v\.t\.?|missing|no ?data|null|nan|blank|"
    r"not (?:recorded|measured|noted|available|determined))[>)\]]?|"
    r"[-–—?*_.#]+|#¡?¿?[^\W\d]+(?:/0)?[!?]|#n/?[a-z]|err:\d+|-9{2,}|-?inf",
    re.IGNORECASE,
)
# As the label of a site, a visit or an animal, these say that nobody knows which it was.
_UNIDENTIFIED = re.compile(
    r"\?+|-+|-9{2,}|-?inf|#.*[!?]|unk(?:nown)?|"
    r"un(?:marked|ringed|banded|tagged|identified|read)|no ?(?:id|ring|tag)",
    re.IGNORECASE,
)
_CODE_LIKE = re.compile(r"-?9{2,}(\.9+)?|-9|-?9{2,}[78]|-?(?:7{3,}|8{3,})|-(\d)\2{2,}|-10{2,}")
_OTHER_CODES = (-32768, -32767, 32767, 65535, -(2**31))
_FILL_VALUE = 1e19  # GIS and NetCDF files mark gaps with 1e20, 9.97e36 or −3.4e38
_LONG_CODE = 900  # a code of three digits or more is seldom a real value, so it needs less of a gap
_MANY_VALUES = 15  # so many distinct measurements show how far down they reach


def loosely(label: str) -> str:
    """The same for labels that differ in case, accents, spacing, leading zeros, or a mark such as "?"."""
    if label.isascii() and label.isdigit():  # as most sites are, and there may be many
        return label.lstrip("0") or "0"
    plain = label.casefold() if label.isascii() else without_accents(label)
    words = re.findall(r"\d+|[^\d\s_]+", re.sub(r"(?<=[^\W\d])-(?=\w)", " ", plain.strip("*").rstrip(".,;?")))
    return re.sub(r"(?<=\D) | (?=\D)", "", " ".join(word.lstrip("0") or "0" for word in words))


def twin_labels(labels: Labels) -> dict[str, str]:
    """Each rarer spelling of a label, with the commonest."""
    sizes = np.bincount(labels.codes + 1, minlength=len(labels.levels) + 1)[1:]
    kinds: dict[str, list[int]] = {}
    for code in labels.used():
        kinds.setdefault(loosely(labels.levels[code]), []).append(code)
    usual = {code: max(kind, key=sizes.__getitem__) for kind in kinds.values() for code in kind}
    return {labels.levels[code]: labels.levels[other] for code, other in usual.items() if code != other}


def unidentified(labels: Labels) -> Integers:
    """The codes of labels such as "?" and "unmarked"."""
    return np.array(
        [code for code in labels.used() if _UNIDENTIFIED.fullmatch(labels.levels[code])], np.int64
    )


def missing_codes(labels: Labels, zero_is_usual: bool = False) -> Integers:
    """The codes of those labels that seem to stand for a missing value."""
    used = labels.used()
    numbers = Labels(labels.levels, used).numbers()
    if not np.isfinite(numbers).all():
        return used[[bool(_PLACEHOLDER.fullmatch(labels.levels[code])) for code in used]]
    is_code = _stand_apart(numbers)
    if not zero_is_usual and not is_code.any():
        is_code = _are_far_below_measurements(numbers)
    return used[is_code]


def _stand_apart(numbers: Vector) -> Mask:
    """A number such as −999 is a code if it is far from the others."""
    is_code = np.isin(numbers, _OTHER_CODES) | (abs(numbers) >= _FILL_VALUE)
    # Only the ends can stand apart, which spares a million cells the pattern.
    order = np.argsort(numbers)
    for at in {*order[:5], *order[-5:]}:
        is_code[at] |= bool(_CODE_LIKE.fullmatch(f"{numbers[at]:.10g}"))
    found = np.zeros(numbers.size, bool)
    # From the most ordinary outward, since 99 among counts of 50 to 120 is one of them.
    for at in sorted(np.flatnonzero(is_code), key=lambda at: abs(numbers[at])):
        rest = numbers[~is_code]
        if not rest.size:
            return found
        low, high, code = rest.min(), rest.max(), numbers[at]
        reach = (high - low) * (1 if abs(code) > _LONG_CODE else 2)
        found[at] = code > max(high + reach, 2 * high) or code < min(low - reach, 2 * low) or code < 0 <= low
        is_code[at] = found[at]
    return found


def _are_far_below_measurements(numbers: Vector) -> Mask:
    """A mass of 0 or −1, among masses of 15 to 25."""
    is_code = np.isin(numbers, (0, -1))
    rest = numbers[~is_code]
    return is_code & (rest.size >= _MANY_VALUES and rest.min() > np.ptp(rest))


def are_clock_readings(numbers: Vector) -> bool:
    """Whether distinct numbers are times such as 615 or 6.15.

    Of 20 other numbers, all would end below 60 once in 27,000 columns; round ones prove nothing.
    """
    if numbers.max(initial=0) < 24:
        numbers = np.round(100 * numbers, 6)
    in_range = (numbers == np.floor(numbers)) & (numbers >= 0) & (numbers < 2400) & (numbers % 100 < 60)
    return bool(in_range.all() and np.sum(numbers % 50 > 0) >= 20 and np.ptp(numbers) > 160)
