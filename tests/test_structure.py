"""Imports run one way, and the engine knows no model by name."""

import ast

import pytest
from support import ROOT

from mcmc_engine.models import _BUILT_IN


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imports(path):
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    ("folder", "allowed"), [("kernels", ["kernels"]), ("samplers", ["kernels", "samplers"])]
)
def test_imports_run_one_way(folder, allowed):
    ours = {
        name
        for path in (ROOT / folder).rglob("*.py")
        for name in imports(path)
        if name.startswith(("mcmc", "."))
    }
    assert ours
    assert {name for name in ours if name.split(".")[1] not in allowed} == set()


def test_the_engine_knows_no_model_by_name():
    package = ROOT / "mcmc_engine"
    for path in {*package.rglob("*.py"), *(ROOT / "samplers").rglob("*.py")} - set(
        (package / "models").rglob("*.py")
    ):
        texts = {node.value for node in nodes(path) if isinstance(node, ast.Constant)}
        modules = {piece for name in imports(path) for piece in name.split(".")}
        assert not (texts | modules) & set(_BUILT_IN), path
