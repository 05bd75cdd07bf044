"""A study in a run file, and the model that is built again from it."""

import json
import zlib
from typing import Any

import numpy as np

from mcmc_engine.errors import Finding, InputError, coded
from mcmc_engine.inputs.config import Origin, check_config
from mcmc_engine.inputs.labels import DeclaredOrder
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Labels, Table
from mcmc_engine.models.base import Model
from mcmc_engine.models.loading import build_model
from mcmc_engine.models.registry import registry_for
from mcmc_engine.storage.reader import RunFile


def pack_tables(tables: dict[str, Table]) -> bytes:
    stored = {
        name: {
            "source": table.source,
            "unit": table.unit,
            "cautions": table.cautions,
            "notes": table.notes,
            "treated": table.treated,
            "parts": table.parts,
            "stored_levels": table.stored_levels,
            "conventions": table.conventions,
            "confirmed": table.confirmed,
            "declared": [key for key, labels in table.columns.items() if labels.is_declared],
            "knows_calendar": table.knows_calendar,
            "caution_codes": [coded(caution).code for caution in table.cautions],
            "lines": table.lines.tolist(),
            "columns": [(key, labels.levels, labels.codes.tolist()) for key, labels in table.columns.items()],
        }
        for name, table in tables.items()
    }
    return zlib.compress(json.dumps(stored, separators=(",", ":")).encode(), 1)


def stored_tables(run: RunFile) -> dict[str, Table]:
    try:
        stored = json.loads(zlib.decompress(run.packed_tables()))
    except zlib.error:
        raise InputError(
            f"{run.path}: the tables in this file are damaged. Restore a copy, or run again."
        ) from None
    return {name: _unpack_table(table) for name, table in stored.items()}


def _unpack_table(stored: dict[str, Any]) -> Table:
    """Older runs lack the keys that are looked up with a default."""
    declared = stored.get("declared", [])
    columns = {
        key: Labels(DeclaredOrder(levels) if key in declared else levels, np.array(codes, np.int64))
        for key, levels, codes in stored["columns"]
    }
    table = Table(stored["source"], columns, np.array(stored["lines"], np.int64), stored["unit"])
    cautions, codes = stored.get("cautions", []), stored.get("caution_codes")
    table.cautions = list(map(Finding, codes, cautions)) if codes else cautions
    table.notes, table.confirmed = stored.get("notes", []), stored.get("confirmed", [])
    table.treated, table.parts = stored.get("treated", []), tuple(stored.get("parts", ()))
    table.conventions, table.stored_levels = stored.get("conventions", {}), stored.get("stored_levels", {})
    table.knows_calendar = stored.get("knows_calendar", False)
    return table


def pack_coding(value: Any) -> Any:
    """As JSON can hold it. Arrays and dicts with other keys than text are tagged."""
    if isinstance(value, np.ndarray):
        return {"__array__": value.tolist()}
    if isinstance(value, dict):
        if all(isinstance(key, str) for key in value):
            return {key: pack_coding(entry) for key, entry in value.items()}
        return {"__pairs__": pack_coding(list(value.items()))}
    if isinstance(value, list | tuple):
        return [pack_coding(entry) for entry in value]
    return value.item() if isinstance(value, np.generic) else value


def _unpack_coding(value: Any) -> Any:
    if isinstance(value, list):
        return [_unpack_coding(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    if "__array__" in value:
        return np.array(value["__array__"])
    return {key: _unpack_coding(entry) for key, entry in value.get("__pairs__", value.items())}


def has_stored_model(run: RunFile) -> bool:
    """Whether its class can be found here."""
    return registry_for(run.config["model"], run.package).find(run.config["model"]) is not None


def stored_model(run: RunFile) -> Model:
    registry = registry_for(run.config["model"], run.package)
    study = Study(
        check_config(run.config, registry, Origin(str(run.path), is_run_file=True)), stored_tables(run)
    )
    study.codings, study.is_from_format_1 = _unpack_coding(run.codings), run.format_version == 1
    return build_model(study)
