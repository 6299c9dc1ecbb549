"""Rows are paired by position, so labels that disagree get a warning wherever they meet."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import deconv_cvx as dc

RNG = np.random.default_rng(5)
SE = RNG.choice([0.1, 1.0], 200)
X, Z = RNG.normal(size=(2, 200))
Y, OUTCOME, NOISE = RNG.normal(X, SE), RNG.normal(X), stats.norm(scale=SE)
QUICK = {"lam": 1.0, "solver": "newton"}


def offset(values):
    return pd.Series(values, np.arange(len(values)) + 1)


def shuffled(values):
    return pd.Series(values, np.roll(np.arange(len(values)), 1))


def unknown(se):
    return dc.Unknown(lambda k: stats.norm(scale=k * se), k=(0.5, 2))


@pytest.fixture(scope="module")
def rows():
    return dc.deconvolve(pd.Series(Y), NOISE, **QUICK).posterior()


def one_warning(names, call):
    with pytest.warns(dc.DataWarning) as seen:
        result = call()
    (message,) = (str(each.message) for each in seen if "labels" in str(each.message))
    assert message.startswith(f"{names} have different labels, first at row 0")
    return result


S = pd.Series
CALLS = {
    "noise's scale and y": lambda: dc.deconvolve(S(Y), stats.norm(scale=offset(SE)), **QUICK),
    "noise's scale and y ": lambda: dc.deconvolve(S(Y), unknown(offset(SE)), **QUICK),
    "weights and y": lambda: dc.deconvolve(S(Y), NOISE, weights=offset(1 + 0 * Y), **QUICK),
    "truncation and y": lambda: dc.deconvolve(
        S(Y), NOISE, truncation=dc.Truncation(offset(0 * Y - 20)), **QUICK
    ),
    "noise and y": lambda: dc.deconvolve(S([3, 1, 4]), dc.Poisson(offset([1, 2, 3])), **QUICK),
    "high and low": lambda: dc.Intervals(S(Y), offset(Y + 1)),
    "df and se": lambda: dc.StandardErrors(S(SE), offset(4 + 0 * SE)),
    "subjects and table": lambda: dc.from_replicates(S(Y), subjects=offset(np.arange(200) // 2)),
    "covariates' z and y": lambda: dc.adjust(S(Y), NOISE, {"z": offset(Z)}, **QUICK),
    "covariates' b and covariates' a": lambda: dc.adjust(
        Y, NOISE, {"a": S(Z), "b": offset(Z**2)}, **QUICK
    ),
    "outcome and y": lambda: dc.regress(offset(OUTCOME), S(Y), NOISE),
    "outcome and noise's scale": lambda: dc.regress(S(OUTCOME), Y, unknown(shuffled(SE))),
}


@pytest.mark.parametrize("names", CALLS)
def test_every_entry_point_names_the_two(names):
    one_warning(names.strip(), CALLS[names])


@pytest.mark.parametrize("labelled", [offset, shuffled])
@pytest.mark.parametrize(
    ("method", "name"),
    [
        ("pdf", "x"),
        ("pmf", "x"),
        ("cdf", "x"),
        ("sf", "x"),
        ("ppf", "q"),
        ("interval", "confidence"),
    ],
)
def test_a_posterior_warns_and_pairs_by_position(rows, labelled, method, name):
    values, answer = np.linspace(0.1, 0.9, 200), getattr(rows, method)
    found = one_warning(f"{name} and the rows", lambda: answer(labelled(values)))
    np.testing.assert_array_equal(found, answer(pd.Series(values)))


def test_new_rows_and_predictions_warn_too():
    adjusted = dc.adjust(Y, stats.norm(scale=0.5), {"z": Z}, **QUICK)
    new = {"z": offset(Z)}
    one_warning("covariates' z and y", lambda: adjusted.posterior(S(Y), covariates=new))
    regression = dc.regress(OUTCOME, Y, NOISE, {"z": Z})
    one_warning("covariates' z and x", lambda: regression.predict(S(X), new))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([1, 2], [1.0, 2.0]),
        ([1, np.nan], [1, np.nan]),
        (pd.to_datetime(["2020-01-01", None]), pd.to_datetime(["2020-01-01", None]).as_unit("s")),
        (pd.CategoricalIndex(["a", "b"]), ["a", "b"]),
    ],
)
def test_equal_labels_of_other_types_agree(first, second):
    assert len(dc.Intervals(S([0, 1], first), S([1, 2], second))) == 2  # warnings are errors
