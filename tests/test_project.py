"""Rules for the package as a whole."""

import ast
import inspect
import pathlib

import pytest

import tnflow as tn

PACKAGE = pathlib.Path(tn.__file__).parent
LAYERS = ["errors", "linalg", "network", "formats", "sweep", "dynamics", "solvers", "models", "io"]


def imported_layers(statements):
    modules = [node.module for node in statements if isinstance(node, ast.ImportFrom)]
    return {module.split(".")[1] for module in modules if module.startswith("tnflow.")}


def test_imports_point_one_way():
    late = set()
    for path in PACKAGE.glob("*/*.py"):
        tree, allowed = (
            ast.parse(path.read_text("utf-8")),
            LAYERS[: LAYERS.index(path.parent.name) + 1],
        )
        assert imported_layers(tree.body) <= set(allowed), path
        late |= {(path.name, layer) for layer in imported_layers(ast.walk(tree)) - set(allowed)}
    assert late == {("evolve.py", "io"), ("network.py", "io")}


@pytest.mark.parametrize("module", [tn, tn.models, tn.qtt, tn.rewrites], ids=lambda m: m.__name__)
def test_public_names_are_documented(module):
    for name in module.__all__:
        item = getattr(module, name)
        assert inspect.getdoc(item), name
        if inspect.isclass(item):
            methods = inspect.getmembers(
                item, lambda m: inspect.isroutine(m) or isinstance(m, property)
            )
            assert [n for n, m in methods if n[0] != "_" and not inspect.getdoc(m)] == []
