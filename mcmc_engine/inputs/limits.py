"""Limits on the size of a table, set well above real use."""

from mcmc_engine.errors import InputError

MAX_BYTES = 400_000_000
MAX_CELLS = 40_000_000
MAX_COLUMNS = 10_000


def refuse_oversize(source: str, rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS or columns > MAX_COLUMNS:
        raise InputError(
            f"{source}: this makes {rows:,} rows of {columns:,} columns; the limits are {MAX_COLUMNS:,} "
            f"columns and {MAX_CELLS:,} cells. Delete what the model does not use, or split the study."
        )
