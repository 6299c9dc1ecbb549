"""Imports run one way, so that the certificate can be audited without the solvers."""

import re
from pathlib import Path

import pytest

import deconv_cvx as dc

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
    "research",
]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_lower_ones(layer):
    files = list((Path(dc.__file__).parent / f"_{layer}").glob("*.py"))
    text = "".join(path.read_text("utf-8") for path in files)
    imported = set(re.findall(r"from deconv_cvx\._(\w+)", text))
    assert files
    assert not imported & set(LAYERS[LAYERS.index(layer) + 1 :])


def test_no_layer_above_the_kinds_of_noise_names_a_kind_of_kernel():
    """`adjust` is for two particular kinds, and `regress` adds one, so they are no part of this."""
    root = Path(dc.__file__).parent
    layers = set(LAYERS[LAYERS.index("noise") + 1 :]) - {"adjust", "regress"}
    text = "".join(
        path.read_text("utf-8") for k in layers for path in (root / f"_{k}").glob("*.py")
    )
    assert set(re.findall(r"\b[A-Z]\w+(?:Kernel|Law)\b", text)) <= {"TabulatedKernel"}
    assert not re.search(r"isinstance\([^)]*(Kernel|Product|Group)\b", text)
