"""The names of months and seasons, in English and in the other languages of western Europe."""

import re
import unicodedata
from functools import cache

_ENGLISH = "january february march april may june july august september october november december".split()  # noqa: SIM905
_LANGUAGES = ("de", "de_AT", "fr", "es", "it", "nl", "pt", "da", "nb", "sv")
_OTHER_SPELLINGS = {"mrz": 3, "maerz": 3, "setiembre": 9}  # common, but not in the Unicode locale data
_SHORTEST = 3  # letters of an abbreviation

# By the month in which each falls, in the north. The locale data have no seasons.
_SEASONS = {
    4: "spring fruhling fruehling fruhjahr fruehjahr printemps primavera lente voorjaar",
    7: "summer sommer ete verano estate zomer verao",
    10: "autumn fall herbst automne otono autunno herfst najaar outono",
    12: "winter hiver invierno inverno",
}


def without_accents(text: str) -> str:
    """And in lower case."""
    return "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))


def words_of(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", without_accents(text))


def english_month(word: str) -> int:
    """From 1 for a name or its start, in lower case; else 0."""
    starting = (at for at, name in enumerate(_ENGLISH, 1) if name.startswith(word))
    return next(starting, 0) if len(word) >= _SHORTEST else 0


def month_number(word: str) -> int:
    """From 1 for a name or its start in any of the languages; 0 for all else, or if it fits two months."""
    word = without_accents(word)
    if len(word) < _SHORTEST:
        return 0
    return english_month(word) or _foreign_month(word)


def _foreign_month(word: str) -> int:
    months = {month for name, month in _foreign_names().items() if name.startswith(word)}
    return months.pop() if len(months) == 1 else 0


@cache
def _foreign_names() -> dict[str, int]:
    from babel.dates import get_month_names

    names = dict(_OTHER_SPELLINGS)
    for language in _LANGUAGES:
        for form in (
            get_month_names("wide", locale=language),
            get_month_names("abbreviated", locale=language),
        ):
            names |= {without_accents(name).rstrip("."): month for month, name in form.items()}
    return names


def season_month(word: str) -> int:
    """The month in which a northern season of this name falls; else 0."""
    return next((month for month, names in _SEASONS.items() if without_accents(word) in names.split()), 0)
