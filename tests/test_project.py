"""Rules for the package as a whole."""

import ast
import inspect
import pathlib

import networkx as nx
import pytest

import tnflow as tn

PACKAGE = pathlib.Path(tn.__file__).parent
# Each may import only those before it.
LAYERS = [
    *("errors", "runtime", "blocks", "arrays", "local", "network", "tensors", "interpolation"),
    *(
        "expressions",
        "kernels",
        "sweep",
        "graphs",
        "infinite",
        "equations",
        "integrators",
        "runs",
        "accuracy",
    ),
    "solvers",
    *("models", "baths", "storage", "interop", "drawing", "evolution", "jobs", "rewrites"),
    "__init__",
]
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def layer(module):
    return module.split(".")[0]


def imports(tree):
    """The modules of tnflow that are imported anywhere in `tree`, inside functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for name in (name.removeprefix("tnflow.") for name in names if name.startswith("tnflow.")):
            choices = name, f"{name}.__init__", name.rpartition(".")[0]
            yield next(choice for choice in choices if choice in SOURCES)


def test_imports_point_one_way_and_close_no_circle():
    graph = nx.DiGraph((name, other) for name, tree in SOURCES.items() for other in imports(tree))
    assert len(graph.edges) > len(SOURCES)
    assert [e for e in graph.edges if LAYERS.index(layer(e[0])) < LAYERS.index(layer(e[1]))] == []
    assert nx.is_directed_acyclic_graph(graph)


def test_only_blocks_knows_numba():
    users = {layer(name) for name, tree in SOURCES.items() if "numba" in ast.unparse(tree)}
    assert users == {"blocks"}


def private_names(tree):
    """The private names that a module defines, and those that it takes from other objects."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            is_self = isinstance(node.value, ast.Name) and node.value.id == "self"
            (defined if is_self and isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.alias):
            used.add(node.name)
    return defined, {name for name in used if name[0] == "_" and not name.endswith("__")}


@pytest.mark.parametrize("name", LAYERS)
def test_no_private_name_of_another_subpackage_is_in_use(name):
    found = [private_names(tree) for module, tree in SOURCES.items() if layer(module) == name]
    defined, used = (set().union(*names) for names in zip(*found))
    of_python = {"_replace", "_getframe"}
    assert used - defined - of_python == set()


def test_a_private_name_from_elsewhere_would_be_noticed():
    source = "from a import _b\nclass C:\n    def _d(self, x):\n        self._e = x._f + self._g"
    defined, used = private_names(ast.parse(source))
    assert used - defined == {"_b", "_f", "_g"}


def test_no_variable_is_called_own():
    """The word tells whose a thing is, but not what it is."""
    found = {
        module
        for module, tree in SOURCES.items()
        for node in ast.walk(tree)
        if "own" in (getattr(node, field, None) for field in ("id", "arg", "name", "asname"))
    }
    assert found == set()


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
