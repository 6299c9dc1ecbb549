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
    "inference",
    "api",
    "adjust",
    "research",
]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_lower_ones(layer):
    files = list((Path(dc.__file__).parent / f"_{layer}").glob("*.py"))
    text = "".join(path.read_text("utf-8") for path in files)
    imported = set(re.findall(r"from deconv_cvx\._(\w+)", text))
    assert files
    assert not imported & set(LAYERS[LAYERS.index(layer) + 1 :])
