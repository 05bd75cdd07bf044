"""Detection and availability: known exactly, or estimated elsewhere and so a parameter."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.table import Table
from mcmc_engine.kernels.compiler.jit import Integers, Vector
from mcmc_engine.parameter_table import Parameter
from mcmc_engine.parameters import Parameters

KINDS = ("detection", "availability")
CORRECTION_COLUMNS = (*KINDS, *(f"{kind}_se" for kind in KINDS))
_MEANINGS = {
    "detection": "the chance of counting an animal that is there to be seen",
    "availability": "the chance that an animal is there to be seen",
}


class Correction(NamedTuple):
    """Detection or availability: a known factor, or an entry of the parameter, for each transect."""

    known: Vector
    parameter: Parameter | None
    entry: Integers  # −1 where it is known

    def of(self, values: Vector) -> Vector:
        return (
            self.known * np.append(self.parameter.of(values), 1)[self.entry] if self.parameter else self.known
        )


def declare_corrections(
    surveys: Table, platforms: Table | None, parameters: Parameters, gibbs: bool
) -> dict[str, Correction]:
    """surveys has a row for each transect."""
    corrections = {}
    places: list[tuple[Table, Integers]] = [(surveys, np.arange(len(surveys)))]
    if platforms is not None:
        platforms.labels("platform")
        platforms.require_unique("platform")
        if not any(kind in platforms for kind in KINDS):
            raise InputError(
                f'{platforms.source}: there is no column "detection" or "availability". Add one.'
            )
        places.append(
            (platforms, surveys.match("platform", list(platforms["platform"].cells()), platforms.source))
        )
    for kind in KINDS:
        holders = [(table, rows) for table, rows in places if kind in table or f"{kind}_se" in table]
        if len(holders) > 1:
            sources = " and ".join(table.source for table, _ in holders)
            raise InputError(f"{sources}: both give {kind}. Keep it, and {kind}_se, in one of them.")
        for table, rows in holders:
            names = table["platform"].cells() if table is platforms else np.full(len(table), "")
            corrections[kind] = _declare(kind, table, rows, names, parameters, gibbs)
    return corrections


def _declare(
    kind: str, table: Table, rows: Integers, names: NDArray[Any], parameters: Parameters, gibbs: bool
) -> Correction:
    """Rows with one name, estimate and standard error share one unknown: their errors do not cancel."""
    estimate, error = table.numbers(kind), np.zeros(len(table))
    table.refuse((estimate <= 0) | (estimate > 1), kind, '"{}" is no probability. Give one above 0, up to 1.')
    if f"{kind}_se" in table:
        error = np.nan_to_num(table.numbers(f"{kind}_se", "a value that is known exactly"))
        impossible = (error < 0) | ((error > 0) & (error**2 >= estimate * (1 - estimate)))
        message = (
            f'no probability with this {kind} has the standard error "{{}}". Give it on the probability '
            "scale."
        )
        table.refuse(impossible, f"{kind}_se", message)
    keys = [(str(names[row]), estimate[row], error[row]) for row in rows]
    uncertain = sorted({key for key in keys if key[2] > 0})
    known = np.where(error > 0, 1.0, estimate)[rows]
    entries = {key: entry for entry, key in enumerate(uncertain)}
    entry = np.array([entries.get(key, -1) for key in keys])
    if not uncertain:
        return Correction(known, None, entry)
    labels = [name or f"{mean} (se {se})" for name, mean, se in uncertain]
    sizes = [(mean, mean * (1 - mean) / se**2 - 1) for _, mean, se in uncertain]
    priors = [f"beta({mean * size:.8g}, {(1 - mean) * size:.8g})" for mean, size in sizes]
    parameter = parameters.add(
        kind,
        priors,
        labels=labels,
        dimension=f"{kind}_estimate",
        low=0,
        high=1,
        start=[mean for mean, _ in sizes],
        gibbs=gibbs,
        description=_MEANINGS[kind],
        headline=len(labels) <= 12,
    )
    parameter.borrowed = True
    return Correction(known, parameter, entry)
