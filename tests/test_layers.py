"""Imports point only down the layers."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "sklearn_enr"
# Lowest first. The names in one row may import each other.
LAYERS = [
    [
        "_typing",
        "_stored",
        "_checks",
        "_plugins",
        "_blas",
        "_compiling",
        "_tuning",
        "_warnings",
    ],
    ["_backend", "_sampling"],
    ["_threads"],
    ["_observations"],
    ["regularizers"],
    ["solvers"],
    ["_validation"],
    ["_enr"],
    ["_filling"],
    ["_search"],
    ["_outliers"],
    ["_inputs"],
    ["_fitted"],
    ["_formats"],
    ["_estimators"],
    ["_backtest", "_ranks"],
    ["bounds", "datasets", "metrics", "plotting", "testing"],
    ["__init__"],
]
HEIGHTS = {name: height for height, names in enumerate(LAYERS) for name in names}
SOURCES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))


def layer_of(source):
    return source.parts[0].removesuffix(".py")


def imported_layers(code, package):
    """The layers that `code`, in `package`, imports in any way."""
    modules = []
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            modules += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            modules += [f"{base}.{alias.name}" for alias in node.names]
    ours = [f"{module}.".split(".") for module in modules]
    return {p[1] if p[1] in HEIGHTS else "__init__" for p in ours if p[0] == "sklearn_enr"}


@pytest.mark.parametrize(
    "code, expected",
    [
        ("from ..._search.fit import Member", {"_search"}),
        ("from ... import _inputs, ENRCompleter", {"_inputs", "__init__"}),
        ("def f():\n    import sklearn_enr._filling.model", {"_filling"}),
        ("from sklearn_enr.datasets import make_low_rank", {"datasets"}),
        ("import numpy, sklearn_enr", {"__init__"}),
        ("from . import sibling", {"solvers"}),
    ],
)
def test_every_form_of_import_is_seen(code, expected):
    assert imported_layers(code, "sklearn_enr.solvers.nested") == expected


def test_the_layers_are_the_package():
    assert set(map(layer_of, SOURCES)) == set(HEIGHTS)


@pytest.mark.parametrize("source", SOURCES, ids=str)
def test_imports_point_down(source):
    package = ".".join(["sklearn_enr", *source.parent.parts])
    imported = imported_layers((PACKAGE / source).read_text(encoding="utf-8"), package)
    assert [name for name in imported if HEIGHTS[name] > HEIGHTS[layer_of(source)]] == []


def imported_files(source):
    """The modules of the package that a file imports at its top, but for packages above it."""
    package = ".".join(["sklearn_enr", *source.parent.parts])
    files = set()
    for node in ast.parse((PACKAGE / source).read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.level:
            base = resolve_name("." * node.level + (node.module or ""), package)
            for name in [base, *(f"{base}.{alias.name}" for alias in node.names)]:
                path = Path(*name.split(".")[1:])
                if path not in source.parents:
                    files |= {Path(f"{path}.py"), path / "__init__.py"}
    return files & set(SOURCES)


def test_no_files_import_each_other_in_a_cycle():
    graph = {source: imported_files(source) for source in SOURCES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_no_two_stored_classes_share_a_name():
    code = "".join((PACKAGE / source).read_text("utf-8") for source in SOURCES)
    names = re.findall(r'^@stored\("(.+)"\)', code, re.MULTILINE)
    assert len(names) == len(set(names)) > 0
