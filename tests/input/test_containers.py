"""Masks, labels and units are honoured or refused, and never dropped."""

import pickle

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from astropy import units as u
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked
from building import few_draws
from scipy import stats

import deconv_cvx as dc

# scipy warns as it freezes a distribution, but keeps the quantity.
pytestmark = pytest.mark.filterwarnings(
    "ignore::pint.UnitStrippedWarning:scipy", "ignore::pint.UnitStrippedWarning:numpy"
)
Q = pint.get_application_registry().Quantity
Y = np.random.default_rng(0).gamma(4, 0.5, 40)
SD = np.linspace(0.1, 0.6, 40)
MASK = np.arange(40) < 5


def objective(y, noise=None, **options):
    noise = noise or stats.norm(scale=0.3)
    fit = dc.deconvolve(y, noise, lam=1.0, solver="newton", tol=1e-5, **options)
    return pytest.approx(fit.objective, abs=1e-4)


@pytest.mark.parametrize(
    "y",
    [
        Masked(Y, MASK),
        Masked(Y * u.m, MASK),
        MaskedColumn(Y, mask=MASK, unit="m"),
        Q(np.ma.array(Y, mask=MASK), "m"),
        list(Masked(Y * u.m, MASK)),
    ],
    ids=type,
)
def test_a_mask_means_missing(y):
    with pytest.raises(ValueError, match="missing"):
        objective(y)
    assert objective(y, nan_policy="omit").expected == objective(Y[5:])


def test_masked_error_bars_are_missing():
    noise = stats.norm(scale=Masked(SD * u.m, MASK))
    right = objective(Y[5:], stats.norm(scale=SD[5:]))
    assert objective(Y, noise, nan_policy="omit").expected == right


@pytest.mark.parametrize(
    "labelled", [pd.Series, lambda values, index: xr.DataArray(values, {"star": index})]
)
@pytest.mark.parametrize("index", [np.arange(40), [f"s{k}" for k in range(40)]])
def test_the_same_labels_in_another_order_are_refused(labelled, index):
    y, other = labelled(Y, index), labelled(SD, index)[::-1]
    for call in (
        lambda: objective(y, stats.norm(scale=other)),
        lambda: objective(y, weights=other),
        lambda: objective(Y, stats.norm(scale=other), weights=y),
        lambda: objective(dc.Intervals(y, y + 1), weights=other),
        lambda: dc.Intervals(y, other + 10),
        lambda: dc.from_replicates(y, subjects=other),
    ):
        with pytest.raises(ValueError, match=r"another order.*to_numpy"):
            call()


@pytest.mark.filterwarnings("ignore:.*have different labels")
def test_unrelated_labels_pair_by_position():
    y, sd = pd.Series(Y, index=range(100, 60, -1)), pd.Series(SD)
    assert objective(y, stats.norm(scale=sd)).expected == objective(Y, stats.norm(scale=SD))


@pytest.mark.parametrize("quantity", [u.Quantity, Q])
@few_draws
def test_units_are_converted(quantity):
    y, sd = quantity(Y, "m/s"), quantity(SD / 1000, "km/s")
    right = objective(Y, stats.norm(scale=SD))
    assert objective(y, stats.norm(scale=sd)).expected == right
    assert objective(y, dc.ErrorSample(sd)).expected == objective(Y, dc.ErrorSample(SD))
    ends = dc.Intervals(y, quantity((Y + 1) / 1000, "km/s"))
    assert objective(ends).expected == objective(dc.Intervals(Y, Y + 1))
    with pytest.raises(ValueError, match=r"scale is in k.*g.*express it in m"):
        objective(y, stats.norm(scale=quantity(SD, "kg")))

    support = quantity(0, "km/s"), quantity(0.01, "km/s")
    fit = pickle.loads(pickle.dumps(dc.deconvolve(y, stats.norm(scale=0.3), support=support)))
    x = quantity(0.002, "km/s")
    assert fit.support() == (0, 10)
    for method in (
        fit.pdf,
        fit.cdf,
        fit.observed_cdf,
        fit.posterior().sf,
        fit.bootstrap(2, rng=0).sf,
    ):
        np.testing.assert_allclose(method(x), method(2))
    assert fit.posterior(x).mean() == pytest.approx(fit.posterior(2).mean())


def test_an_error_ignores_the_zero_of_a_temperature_scale():
    noise = stats.norm(scale=Q(SD, "kelvin"))
    assert objective(Q(Y, "degC"), noise).expected == objective(Y, stats.norm(scale=SD))


def test_units_that_are_only_text_must_agree():
    y, sd = (xr.DataArray(v, attrs={"units": name}) for v, name in ((Y, "m"), (SD, "km")))
    with pytest.raises(ValueError, match="express it in m"):
        objective(y, stats.norm(scale=sd))


def test_pandas_intervals():
    edges = np.arange(0, 8, 0.5)
    cut = pd.cut(pd.Series(Y), edges)
    right = objective(dc.Intervals(edges[:-1], edges[1:]), weights=np.histogram(Y, edges)[0])
    counts = cut.value_counts()
    for y in cut, cut.array, cut.to_frame(), pd.IntervalIndex(cut):
        assert objective(y).expected == right
    assert objective(counts.index, weights=counts).expected == right
    with pytest.raises(ValueError, match="missing"):
        objective(pd.cut(Y, [1, 2, 3]))
    with pytest.raises(ValueError, match=r"Intervals\(edges"):
        objective(np.histogram(Y))


@pytest.mark.parametrize("names", [np.arange(40) + 1, np.array([f"s{k:02}" for k in range(40)])])
def test_the_long_format(rng, names):
    table = Y[:, None] + rng.normal(0, 0.3, (40, 3))
    table[:10, 2] = np.nan
    long = pd.DataFrame({"id": np.tile(names, 3), "value": table.T.ravel()}).dropna()[::-1]
    y, noise = dc.from_replicates(long.value, subjects=long.id)
    np.testing.assert_allclose(y, np.nanmean(table, axis=1))
    assert objective(y, noise).expected == objective(*dc.from_replicates(table))
    with pytest.raises(ValueError, match="subjects=ids"):
        dc.from_replicates(long)
    with pytest.raises(ValueError, match="subjects is missing or blank at row 1"):
        dc.from_replicates([1, 2, 3], subjects=["a", None, "a"])


def test_the_newer_inputs_pair_by_label_too():
    y, a, b = (pd.Series(values) for values in (Y, SD, np.cos(Y)))
    noise, fitted = stats.norm(scale=0.3), dc.adjust(Y, stats.norm(scale=0.3), {"a": SD})
    for call in (
        lambda: objective(y, truncation=dc.Truncation(-a[::-1])),
        lambda: objective(y, dc.StandardErrors(a[::-1], 5)),
        lambda: objective(y, dc.Conditional(stats.norm.freeze, scale=a[::-1])),
        lambda: dc.adjust(Y, noise, {"a": a, "b": b[::-1]}),
        lambda: dc.adjust(dc.Intervals(y, y + 1), noise, {"a": a[::-1]}),
        lambda: dc.adjust(Y, noise, {"a": a[::-1]}, weights=y),
        lambda: fitted.posterior(Y, noise=stats.norm(scale=a), covariates={"a": a[::-1]}),
    ):
        with pytest.raises(ValueError, match="another order"):
            call()
