"""What a config may say, and the checking of one section against its schema."""

import re
import types
import typing
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Literal, TypeVar

import msgspec
from msgspec import Meta, field

from mcmc_engine.errors import InputError, Problems, suggestion


class Section(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    """The base of `sampling` and of each model's options."""


def _about(description: str, **bounds: Any) -> Meta:
    return Meta(description=description, **bounds)


Sampler = Literal["auto", "independence", "random_walk", "langevin", "hamiltonian", "nuts"]


class Sampling(Section):
    chains: Annotated[int, _about("Independent chains.", ge=1, le=256)] = 4
    warmup: Annotated[int, _about("Tuning iterations of each chain.", ge=0, le=10_000_000)] = 1000
    draws: Annotated[int, _about("Draws kept of each chain.", ge=1, le=100_000_000)] = 1000
    thin: Annotated[int, _about("Iterations for each draw kept.", ge=1, le=100_000)] = 1
    seed: Annotated[int, _about("The same seed gives the same draws.", ge=0)] | None = None
    sampler: Annotated[Sampler, _about("With auto, warm-up chooses.")] = "auto"
    target_acceptance: Annotated[float, _about("Higher means smaller gradient steps.", gt=0, lt=1)] = 0.8
    target_ess: Annotated[int, _about("Go on until this many effective draws.", ge=1)] | None = None
    max_draws: Annotated[int, _about("Where target_ess gives up.", ge=1, le=100_000_000)] | None = None


class Source(Section):
    """An entry of `data`, written out."""

    path: Any = None  # of a file, or a list of them; in Python, a DataFrame will do
    sheet: Annotated[
        str | int | list[str | int] | None,
        _about("The name or number of a workbook's sheet, a list, or all."),
    ] = None
    names_as: Annotated[str, _about("The column that the names of the sheets or files fill.")] | None = None
    encoding: Annotated[str, _about("Of a text file that is not Unicode, such as windows-1250.")] | None = (
        None
    )
    columns: Annotated[dict[str, str | int | list[str | int]], _about("The model's name: yours.")] = field(
        default_factory=dict
    )
    where: Annotated[dict[str, Any], _about("Column: the label, or labels, to select.")] = field(
        default_factory=dict
    )
    decimal: Annotated[Literal["point", "comma"], _about("Settles 1,234 and 1.234.")] | None = None
    dates: Annotated[Literal["dmy", "mdy"], _about("Settles 01/02/2019.")] | None = None
    visits_per_period: Annotated[int, _about("Divides y.1, y.2, ... among periods.", ge=1)] | None = None
    heading_order: Annotated[Literal["period_visit", "visit_period"], _about("Settles y.1.2.")] | None = None
    period_from_year: Annotated[str, _about("A column of dates, whose years are the periods.")] | None = None
    fill_down: Annotated[str | list[str], _about("Columns where empty means as above.")] = field(
        default_factory=list
    )
    missing_codes: Annotated[Any, _about("Labels that mean missing: a list, or a list by column.")] = None
    missing_covariates: Annotated[
        Literal["error", "drop", "mean"], _about("What becomes of a gap in a covariate.")
    ] = "error"
    absent_rows: Annotated[Literal["zero", "missing"], _about("What a survey with no row is.")] | None = None
    sum_rows: Annotated[bool, _about("Add up the counts of one survey's rows.")] = False
    levels: Annotated[
        Literal["stored"] | dict[str, list[Any]],
        _about("Column: its labels in order. With stored, a data frame's factors keep their order."),
    ] = field(default_factory=dict)
    recode: Annotated[dict[str, dict[Any, Any]], _about("Column: {a label: what to read it as}.")] = field(
        default_factory=dict
    )
    crs: Annotated[str, _about("The coordinate system of x and y, such as EPSG:32633.")] | None = None
    rasters: Annotated[dict[str, str], _about("A new column: the GeoTIFF to read it from.")] = field(
        default_factory=dict
    )
    regions: Annotated[dict[str, str], _about("An attribute: the file of polygons that have it.")] = field(
        default_factory=dict
    )
    confirm: Annotated[str | list[str], _about("The codes of warnings whose reading is right.")] = field(
        default_factory=list
    )

    def names_of(self, column: str) -> list[str]:
        """A column's name in lower case, and its other name if `columns` gives it one."""
        names = [column.casefold()]
        for ours, theirs in self.columns.items():
            if column.casefold() in (ours, str(theirs).casefold()) and not isinstance(theirs, list):
                names += [ours, str(theirs).casefold()]
        return list(dict.fromkeys(names))


SectionType = TypeVar("SectionType", bound=msgspec.Struct)

_PLAIN_TYPES = {
    "int": "a whole number",
    "float": "a number",
    "str": "text",
    "bool": "true or false",
    "array": "a list",
    "object": "a mapping",
    "null": "empty",
}


def check_section(
    given: dict[str, Any], schema: type[SectionType], error: Callable[[str, str], InputError]
) -> SectionType:
    """Convert each key alone, so that every problem is reported. error(key, message) places one."""
    fields, problems, checked = {f.name: f for f in msgspec.structs.fields(schema)}, Problems(), {}
    for key, value in given.items():
        if key not in fields:
            problems.add(error(key, f"there is no such key. {suggestion(key, fields)}"))
            continue
        if isinstance(value, dict) and (section := _section_in(fields[key].type)):
            with problems.noting():
                checked[key] = check_section(value, section, partial(_nested, error, key))
            continue
        try:
            checked[key] = msgspec.convert(value, fields[key].type, strict=False)
        except msgspec.ValidationError as failure:
            problems.add(error(key, _explain(value, fields[key].type, str(failure))))
    for name, declared in fields.items():
        if declared.required and name not in given:
            problems.add(error(name, "this key is needed. Add it."))
    problems.raise_any()
    return schema(**checked)


def _section_in(kind: Any) -> type[Section] | None:
    """The section that a key holds, unless it may hold something else than that or nothing."""
    members = [m for m in typing.get_args(kind) or [kind] if m is not type(None)]
    is_optional = typing.get_origin(kind) in (None, typing.Union, types.UnionType)
    if is_optional and len(members) == 1 and isinstance(members[0], type) and issubclass(members[0], Section):
        return members[0]
    return None


def _nested(error: Callable[[str, str], InputError], outer: str, key: str, message: str) -> InputError:
    fault = error(f"{outer}.{key}", message)
    fault.keys = error(outer, message).keys  # `check` goes on without the whole section
    return fault


def _explain(value: Any, kind: Any, failure: str) -> str:
    choices = _choices(kind)
    if choices:
        return f'"{value}" is not a choice. {suggestion(str(value), choices)}'
    wanted = re.sub(r", got `[^`]*`| - at `\$`", "", failure).removeprefix("Expected ")
    wanted = re.sub(
        r"`([\w |]+)`", lambda m: " or ".join(_PLAIN_TYPES.get(t, t) for t in m[1].split(" | ")), wanted
    )
    shown = f"{value:.12g}" if isinstance(value, float) else "nothing" if value is None else str(value)[:60]
    return f"{shown} will not do. It must be {wanted}."


def _choices(kind: Any) -> list[str]:
    if typing.get_origin(kind) is Literal:
        return [str(choice) for choice in typing.get_args(kind)]
    members = typing.get_args(kind)
    if typing.get_origin(kind) is Annotated:
        return _choices(members[0])
    return _choices(members[0]) if len(members) == 2 and members[1] is type(None) else []
