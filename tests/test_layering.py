"""Who may import whom. docs/architecture.md draws the same map."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in ("models", "filters", "pipeline")
    for path in (ROOT / package).rglob("*.py")
}
# A room may import those before it. The first prefix that fits, counted from the longest, is a module's room.
ROOMS = [
    "models",
    "filters.numerics",
    "filters.core",
    "filters",
    *(
        f"pipeline.{name}"
        for name in [
            "runtime",
            "data",
            "cells",
            "fitting",
            "tuning",
            "api",
            "store",
            "scoring",
            "report",
            "dispatch",
            "config",
            "suites",
        ]
    ),
    "pipeline.commands",
    "pipeline",
]


def imports(module):
    """Those inside functions too, and those for types. Only the public names of `pipeline` are imported lazily."""
    tree = ast.parse(FILES[module].read_text(encoding="utf-8"))
    if module == "pipeline":
        tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else node.module for name in names)


def room(module):
    return ROOMS.index(max((name for name in ROOMS if f"{module}.".startswith(f"{name}.")), key=len))


def test_imports_point_downwards():
    upwards = [(a, b) for a in FILES for b in imports(a) if b in FILES and room(b) > room(a)]
    assert upwards == []


def test_there_is_no_circle():
    graph = {module: {name for name in imports(module) if name in FILES} - {module} for module in FILES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(FILES)


@pytest.mark.parametrize(
    "library", ["hydra", "omegaconf", "yaml", "dask", "distributed", "zarr", "matplotlib"]
)
def test_models_and_filters_need_no_pipeline_library(library):
    lower = [module for module in FILES if not module.startswith("pipeline")]
    assert [module for module in lower if library in {name.split(".")[0] for name in imports(module)}] == []


def test_no_method_looks_at_a_models_name():
    for module in (name for name in FILES if name.startswith("filters")):
        nodes = [
            node for node in ast.walk(ast.parse(FILES[module].read_text())) if isinstance(node, ast.Attribute)
        ]
        assert not [node for node in nodes if ast.unparse(node).endswith("model.name")], module
