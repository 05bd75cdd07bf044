"""Imports run one way, and the engine knows no model by name."""

import ast

import pytest
from support import ROOT

from mcmc_engine.models.registry import built_in_names

# Each layer imports only from those before it, and from itself. Imports for annotations count.
LAYERS = [
    "errors",
    "variables",
    "kernels",
    "progress",
    "samplers",
    "inputs",
    "surveys",
    "parameter_table",
    "terms",
    "fixed_rates",
    "parameters",
    "parts",
    "models",
    "storage",
    "inference",
    "analysis",
    "trace",
    "across_runs",
    "account",
    "checking",
    "running",
    "batch",
    "cli",
    "toolkit",
]
SOURCES = sorted(
    path for top in ("mcmc_engine", "kernels", "samplers") for path in (ROOT / top).rglob("*.py")
)
ENTRIES = {ROOT / "mcmc_engine/__init__.py", ROOT / "mcmc_engine/__main__.py"}


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imports(path):
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layer_of(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return parts[1] if parts[0] == "mcmc_engine" else parts[0]


def test_every_file_is_in_a_layer():
    assert {layer_of(path) for path in set(SOURCES) - ENTRIES} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1], "configs"}
    upward = [
        (str(path.relative_to(ROOT)), name)
        for path in SOURCES
        if layer_of(path) == layer
        for name in imports(path)
        if name.startswith("mcmc_engine.") and name.split(".")[1] not in allowed
    ]
    assert upward == []


def test_only_the_compiler_imports_the_internals_of_numba():
    private = ("numba.core", "llvmlite")
    importers = {path.parent for path in SOURCES if any(name.startswith(private) for name in imports(path))}
    assert importers == {ROOT / "kernels/compiler"}


def test_only_a_trace_reads_its_private_members():
    for path in set(SOURCES) - {ROOT / "mcmc_engine/trace.py"}:
        for node in nodes(path):
            if isinstance(node, ast.Attribute) and node.attr.startswith("_"):
                assert ast.unparse(node.value) not in ("trace", "self._trace"), path


def test_the_engine_knows_no_model_by_name():
    for path in SOURCES:
        if layer_of(path) not in ("models", "kernels"):
            texts = {node.value for node in nodes(path) if isinstance(node, ast.Constant)}
            modules = {piece for name in imports(path) for piece in name.split(".")}
            assert not (texts | modules) & set(built_in_names()), path
