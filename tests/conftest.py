import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import settings
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._certificate import residual

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture
def solvers_measure(monkeypatch):
    """The proof keeps the solver's μ, even where the density is zero."""
    monkeypatch.setattr(
        residual, "cancelled_where_zero", lambda mesh, grid, v, *_: (v, mesh.widths < 0)
    )


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture(scope="session")
def noise():
    return stats.norm(scale=0.5)


@pytest.fixture(scope="session")
def y():
    rng = np.random.default_rng(1)
    values = rng.gamma(4, 0.5, 150) + rng.normal(0, 0.5, 150)
    values.flags.writeable = False
    return values


@pytest.fixture(scope="session")
def errors():
    return dc.ErrorSample(np.random.default_rng(2).normal(0, 0.5, 80))


@pytest.fixture(scope="session")
def fit(y, noise):
    return dc.deconvolve(y, noise)


@pytest.fixture
def shared():
    """Files that cannot be distributed with the project, from a folder beside it."""

    def find(name):
        path = Path(__file__).resolve().parents[2] / "shared" / name
        if not path.exists():
            pytest.skip(f"{name} is not distributed with the project")
        return path

    return find


def pytest_configure():
    # The workers inherit this. With a thread for every core in each, they fight for the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
