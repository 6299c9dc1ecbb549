"""What is accepted, and what is refused with which words."""

from decimal import Decimal
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import deconv_cvx as dc

VALUES = [3, 1, 4, 1, 5, 9, 2, 6]
NOISE = stats.norm(scale=0.5)


def objective(y, noise=NOISE, **options):
    return dc.deconvolve(y, noise, lam=10, solver="newton", **options).objective


class Flat(stats.rv_continuous):
    def _pdf(self, x):
        return np.ones_like(x)


@pytest.mark.parametrize(
    "y",
    [
        tuple(VALUES),
        np.array(VALUES, dtype=np.uint8),
        np.array(VALUES, dtype=np.float32)[:, None],
        np.ma.array(VALUES),
        pd.Series(VALUES, index=range(8, 0, -1)),
        pd.Series(VALUES, dtype="Int64"),
        pd.Series(VALUES, dtype=object),
        pd.DataFrame({"y": VALUES}, dtype="Float64"),
        [Decimal(value) for value in VALUES],
    ],
)
def test_containers(y):
    assert objective(y) == objective(VALUES)


@pytest.mark.parametrize(
    "y",
    [
        [np.nan, *VALUES],
        [None, *VALUES],
        np.ma.array([7, *VALUES], mask=[1] + [0] * 8),
        pd.Series([pd.NA, *VALUES], dtype="Int64"),
        pd.DataFrame({"y": [pd.NA, *VALUES]}, dtype="Float64"),
    ],
)
def test_missing_values(y):
    with pytest.raises(ValueError, match=r"y has missing .* row 0 .*nan_policy"):
        objective(y)
    assert objective(y, nan_policy="omit") == objective(VALUES)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"y": [1, np.inf, 2, -np.inf]}, ValueError, "y is infinite at rows 1, 3"),
        ({"y": [1, "x", 2]}, TypeError, "text at row 1 .*'x' is not a number"),
        ({"y": "123"}, TypeError, "text"),
        ({"y": []}, ValueError, "empty"),
        ({"y": [2, 2, 2]}, ValueError, "constant"),
        ({"y": 3.0}, ValueError, "single column"),
        ({"y": np.ones((5, 2))}, ValueError, "from_replicates"),
        ({"y": [[1], [2, 3]]}, ValueError, "unequal length"),
        ({"y": [1j, 2]}, TypeError, "complex"),
        ({"y": [True, False]}, TypeError, "bool"),
        ({"y": {1, 2}}, TypeError, "set"),
        ({"y": np.array([2**60, 2**60 + 1])}, ValueError, "offset"),
        ({"y": [1e-80, 2e-80], "noise": stats.norm(scale=1e-81)}, ValueError, "units"),
        ({"y": [np.nan, np.nan], "nan_policy": "omit"}, ValueError, "empty"),
        ({"y": np.broadcast_to(1.0, 10**10)}, ValueError, "limit of 20,000,000"),
        ({"y": range(10**10)}, ValueError, "limit"),
        ({"noise": 0.5}, TypeError, r"ErrorSample\(.*norm\(scale="),
        ({"noise": np.ones(8)}, TypeError, r"ErrorSample\(.*norm\(scale="),
        ({"noise": stats.norm}, TypeError, r"norm\(scale="),
        ({"noise": stats.norm(scale=-1)}, ValueError, "negative"),
        ({"noise": stats.norm(scale=np.nan)}, ValueError, "finite"),
        ({"noise": stats.t(-1)}, ValueError, "invalid parameters"),
        ({"noise": stats.poisson(-1)}, ValueError, "invalid parameters"),
        ({"noise": Flat()()}, ValueError, "never dies away"),
        ({"noise": stats.norm(scale=np.ones(3))}, ValueError, "y has 8 rows"),
        ({"noise": stats.norm(scale=[1, -1] * 4)}, ValueError, "negative scale at rows 1, 3"),
        ({"noise": stats.norm(scale=[np.nan] + [1] * 7)}, ValueError, "noise has missing"),
        ({"noise": stats.Normal(sigma=[-1] + [1] * 7)}, ValueError, "invalid sigma at row 0"),
        *[({"lam": lam}, ValueError, "lam") for lam in (0, -1, np.nan, np.inf, "best", 1e300)],
        *[({"lam": lam}, TypeError, "lam") for lam in (None, True, [1, 2])],
        ({"tol": 0}, ValueError, "tol"),
        ({"support": (3, 1)}, ValueError, "low < high"),
        ({"support": (0, np.nan)}, ValueError, "low < high"),
        ({"support": (0, 7), "noise": stats.uniform(-1, 2)}, ValueError, "explained.* row 5"),
        ({"support": (100, np.inf)}, ValueError, "explained.* and 3 more"),
        ({"support": (1, 10), "noise": dc.ErrorSample([0])}, ValueError, "explained.* rows 1, 3"),
        (
            {"support": (1, 10), "noise": stats.uniform(), "boundary": "free"},
            ValueError,
            "rows 1, 3",
        ),
        ({"boundary": "open"}, ValueError, "boundary"),
        ({"boundary": "free"}, ValueError, "finite end"),
        ({"nan_policy": "propagate"}, ValueError, "nan_policy"),
        ({"weights": [1, 2]}, ValueError, "weights has 2"),
        ({"weights": [-1] + [1] * 7}, ValueError, "weights is negative at row 0"),
        ({"weights": [0] * 8}, ValueError, "weights sum to 0"),
        ({"solver": "osqp"}, ValueError, "clarabel.*newton"),
        ({"solver": "nonesuch"}, ValueError, "clarabel.*newton"),
        ({"solver_options": {"speed": 11}}, ValueError, "solver_options"),
        ({"solver": "newton", "solver_options": {"speed": 11}}, ValueError, "solver_options"),
        ({"constraints": dc.constraints.Grid}, TypeError, "instance"),
        ({"constraints": dc.constraints.Exact(), "solver": "newton"}, ValueError, "cones"),
        ({"constraints": dc.constraints.Points([50]), "support": (0, 10)}, ValueError, "outside"),
    ],
)
def test_refusals(changes, error, words):
    with pytest.raises(error, match=words):
        dc.deconvolve(**{"y": VALUES, "noise": NOISE, **changes})


@pytest.mark.parametrize(
    ("cell", "words"),
    [("2,5", "decimal comma"), (" ", "blank cell"), ("<0.1", "censored"), ("n.d.", "not a number")],
)
def test_untidy_files_get_their_cause_named(cell, words):
    frame = pd.read_csv(StringIO(f"y;sd\n1;1\n{cell};{cell}\n3;1\n"), sep=";")
    calls = [
        lambda: dc.deconvolve(frame.y, NOISE),
        lambda: dc.deconvolve([1, 2, 3], stats.norm(scale=frame.sd)),
        lambda: dc.deconvolve([1, 2, 3], NOISE, weights=frame.sd),
        lambda: dc.ErrorSample(frame.y),
        lambda: dc.Intervals(frame.y, frame.y),
        lambda: dc.from_replicates(frame),
    ]
    for call in calls:
        with pytest.raises(TypeError, match=f"at row 1 .*{words}"):
            call()


def test_numbers_left_as_text():
    with pytest.raises(TypeError, match=r"stored as text.*to_numeric"):
        objective(pd.Series(VALUES).astype(str))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dc.ErrorSample([]), "empty"),
        (lambda: dc.ErrorSample([1, np.nan]), "missing .* row 1"),
        (lambda: dc.ErrorSample([1, np.inf]), "infinite at row 1"),
        (lambda: dc.ErrorSample(np.broadcast_to(0.0, 10**9)), "limit"),
        (lambda: dc.Intervals([1, 3], [2, 2]), "above high at row 1"),
        (lambda: dc.Intervals([1], [2, 2]), "both ends"),
        (lambda: dc.Intervals([np.inf], [np.inf]), "same infinity"),
        (lambda: dc.from_replicates([1, 2, 3]), "two or more"),
        (lambda: dc.from_replicates([[1, np.nan], [np.nan, 2]]), "no subject with two"),
        (lambda: dc.constraints.Grid(0), "between 1"),
        (lambda: dc.constraints.Points([np.nan]), "not finite"),
    ],
)
def test_records_refuse(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_callers_arrays_are_neither_changed_nor_kept(rng):
    y, sd, weights = rng.normal(size=30), rng.uniform(0.1, 0.3, 30), np.ones(30)
    before = np.array([y, sd, weights])
    fit = dc.deconvolve(y, stats.norm(scale=sd), weights=weights)
    np.testing.assert_array_equal([y, sd, weights], before)
    means, density = fit.posterior().mean(), fit.observed_pdf(0)
    y[:], sd[:], weights[:5] = 0, 9, 50
    np.testing.assert_array_equal(fit.posterior().mean(), means)
    assert fit.observed_pdf(0) == density
