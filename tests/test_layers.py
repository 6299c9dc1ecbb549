"""Imports run one way, so that the certificate can be audited without the solvers."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import deconv_cvx as dc

ROOT = Path(dc.__file__).parent
LAYERS = [
    "numerics",
    "kernels",
    "input",
    "noise",
    "data",
    "model",
    "certificate",
    "solve",
    "refine",
    "tune",
    "distribution",
    "checks",
    "outer",
    "inference",
    "api",
    "adjust",
    "regress",
    "groups",
    "joint",
    "research",
]


def imported_by(path):
    """The package's own folders and top-level modules that a file imports, anywhere in it."""
    names = []
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names += [f"{node.module}.{each.name}" for each in node.names]
        elif isinstance(node, ast.Import):
            names += [each.name for each in node.names]
    return {name.split(".")[1] for name in names if name.startswith("deconv_cvx.")}


@pytest.fixture(scope="module")
def imports():
    """For each folder and top-level module, the others that it imports."""
    graph = {}
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        part = path.relative_to(ROOT).parts[0].removesuffix(".py")
        graph.setdefault(part, set()).update(imported_by(path) - {part})
    return graph


def test_no_import_leads_back_to_where_it_began(imports):
    assert set(TopologicalSorter(imports).static_order()) == set(imports)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_reaches_only_lower_ones_even_through_other_modules(imports, layer):
    reached = set(imports[f"_{layer}"])
    for _ in imports:
        reached = reached.union(*(imports[part] for part in reached))
    assert not reached & {f"_{higher}" for higher in LAYERS[LAYERS.index(layer) + 1 :]}


def test_no_layer_above_the_kinds_of_noise_names_a_kind_of_kernel():
    """`adjust` is for two particular kinds, and `regress` adds one, so they are no part of this."""
    layers = set(LAYERS[LAYERS.index("noise") + 1 :]) - {"adjust", "regress"}
    text = "".join(
        path.read_text("utf-8") for k in layers for path in (ROOT / f"_{k}").glob("*.py")
    )
    assert set(re.findall(r"\b[A-Z]\w+(?:Kernel|Law)\b", text)) <= {"TabulatedKernel"}
    assert not re.search(r"isinstance\([^)]*(Kernel|Product|Group)\b", text)
