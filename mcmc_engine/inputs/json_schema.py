"""The JSON Schema of a config, made from the same declarations that check one."""

from collections.abc import Iterable
from typing import Any

import msgspec

from mcmc_engine.inputs.priors import ARGUMENTS
from mcmc_engine.inputs.records import table_specs
from mcmc_engine.inputs.schema import Sampling, Source

Schema = dict[str, Any]


def config_schema(models: Iterable[Any]) -> Schema:
    """models are their classes."""
    by_name = {model.name: _model_schema(model) for model in models}
    source: Schema = _section(Source) | {"required": ["path"]}
    source["properties"]["path"] = {"type": "string", "description": "A CSV, TSV or .xlsx file."}
    prior = {
        "type": "string",
        "examples": [f"{name}({', '.join(words)})" for name, words in ARGUMENTS.items()],
    }
    # YAML cuts normal(0, 1) at its comma inside brackets, so a list or mapping may hold halves of priors.
    priors = {"anyOf": [prior, {"type": ["array", "object", "null"]}]}
    top = {
        "model": {"anyOf": [{"enum": list(by_name)}, {"type": "string"}], "description": "The model to fit."},
        "data": {"type": "object", "description": "The tables. Paths are relative to this file."},
        "formulas": {"type": ["object", "null"], "description": "An R formula for each rate."},
        "options": {"type": ["object", "null"], "description": "The model's own choices."},
        "priors": {"type": ["object", "null"], "additionalProperties": priors, "description": "By variable."},
        "sampling": _section(Sampling) | {"type": ["object", "null"]},
        "output": {"type": ["string", "null"], "description": "The run file."},
    }
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "mcmc-engine config",
        **_closed(top, ["model", "data"]),
        "allOf": [
            {"if": {"properties": {"model": {"const": name}}, "required": ["model"]}, "then": schema}
            for name, schema in by_name.items()
        ],
        "definitions": {
            "table": {"anyOf": [{"type": ["string", "null"]}, source]},
            "formula": {"type": ["string", "null"], "pattern": r"^\s*~"},
        },
    }


def _closed(properties: Schema, required: list[str] | None = None) -> Schema:
    return {
        "type": "object",
        "properties": properties,
        "required": required or [],
        "additionalProperties": False,
    }


def _model_schema(model: Any) -> Schema:
    specs, options = table_specs(model.tables), _section(model.Options)
    tables = {
        name: {
            "allOf": [{"$ref": "#/definitions/table"}],
            "description": f"Columns: {', '.join(spec.columns) or 'see the manual'}.",
        }
        for name, spec in specs.items()
    }
    for name, spellings in model.spellings.items():
        options["properties"][name] = {"anyOf": [options["properties"][name], {"enum": list(spellings)}]}
    formula = {"$ref": "#/definitions/formula"}
    formulas = _closed(dict.fromkeys(model.formulas, formula))
    if "declared_rates" in vars(model):
        formulas["additionalProperties"] = formula
    return {
        "properties": {
            "data": _closed(tables, [name for name, spec in specs.items() if spec.required]),
            "formulas": formulas | {"type": ["object", "null"]},
            "options": options | {"type": ["object", "null"]},
        }
    }


def _section(section: type[msgspec.Struct]) -> Schema:
    """With the structs that it refers to written out, since those of two models may share a name."""
    (root,), parts = msgspec.json.schema_components([section], ref_template="{name}")

    def inlined(node: Any) -> Any:
        if isinstance(node, list):
            return list(map(inlined, node))
        if not isinstance(node, dict):
            return node
        referred = inlined(parts[node["$ref"]]) if "$ref" in node else {}
        return referred | {key: inlined(value) for key, value in node.items() if key != "$ref"}

    schema = inlined(root)
    return {key: value for key, value in schema.items() if key not in ("title", "description")}
