"""Patches stand for many rows in the proof, to within a bound. The exact pass is their oracle."""

from dataclasses import replace

import numpy as np
import pytest
from building import model_of
from scipy import stats
from scipy.interpolate import BSpline

import deconv_cvx as dc
from deconv_cvx._certificate import patched
from deconv_cvx._certificate.bound import RowTerms
from deconv_cvx._certificate.errors import ErrorBounds
from deconv_cvx._kernels import patches
from deconv_cvx._kernels.base import Region, likelihoods
from deconv_cvx._model.problem import Moments
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.tensor import Interpolation

N = 6000
REGION = Region((-np.inf, np.inf), (), (-5.0, 5.0), 1.0, 1.0)
WITH_POINT = replace(REGION, points=(0.0,))


def rows_of(kind, offset=0.0, size=N):
    rng = np.random.default_rng(3)
    y, sd = offset + rng.uniform(0.1, 1.4, size), rng.uniform(0.5, 0.95, size)
    exposure = rng.uniform(300, 590, size)
    return {
        "normal": lambda: (y, stats.norm(scale=sd)),
        "one scale": lambda: (y, stats.norm(scale=0.5)),
        "student": lambda: (y, stats.t(4, scale=sd)),
        "skewed": lambda: (y, stats.gumbel_r(scale=sd)),
        "lengths": lambda: (dc.Intervals(y, y + sd / 2), stats.norm(scale=0.5)),
        "intervals": lambda: (dc.Intervals(y, y + 0.25), stats.logistic(scale=sd)),
        "poisson": lambda: (np.round(exposure * (0.9 + y / 20)), dc.Poisson(exposure)),
        "binomial": lambda: (np.round(exposure * (0.6 + y / 40)), dc.Binomial(exposure.round())),
    }[kind]()


def differences(patch, rows, x):
    """By (x, row), some of the kernels less their interpolants, over the rows' factors."""
    some = np.r_[patch.points.argmin(axis=1), patch.points.argmax(axis=1), :20]
    interpolation = Interpolation.at(patch.axes, patch.points[:, some])
    ours = [interpolation.values(each) for each in patch.nodes.at(x[:, None]) / patch.node_factors]
    factors = np.broadcast_to(patch.factors, patch.members.shape)[some]
    return np.abs(rows[patch.members[some]].at(x[:, None]) / factors - ours)


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize(
    "kind",
    ["normal", "one scale", "student", "skewed", "lengths", "intervals", "poisson", "binomial"],
)
def test_every_kernel_is_within_its_patchs_bound(kind, rough, monkeypatch):
    """With too few nodes the error is large enough to see, and the bound must follow it."""
    if rough:
        monkeypatch.setattr(patches, "_ACCURACY", 1e-3)
        monkeypatch.setattr(patches, "_RATE_NODES", 7)
        monkeypatch.setattr(patches, "_SIZE_NODES", 4)
    (rows,) = model_of(*rows_of(kind)).blocks
    counts = kind in ("poisson", "binomial")
    x = np.linspace(0.3, 1.3, 300) if counts else np.linspace(-12, 14, 400)
    by_height = patches.patches_of(rows, WITH_POINT)[0]
    errors = differences(by_height, rows, x)
    assert errors.max() <= by_height.error.height <= (1 if rough else 2e-8)
    assert errors.max() > 1e-9 or not rough
    by_mass = patches.patches_of(rows, replace(REGION, spread=1e9))[0].error
    assert counts or np.trapezoid(errors, x, axis=0).max() <= by_mass.mass


def test_far_from_zero_the_nodes_are_still_exact():
    (rows,) = model_of(*rows_of("normal", 1e8)).blocks
    patch = patches.patches_of(rows, WITH_POINT)[0]
    assert differences(patch, rows, 1e8 + np.linspace(-3, 4, 50)).max() <= patch.error.height < 1e-8


@pytest.mark.parametrize("law", [stats.laplace, stats.uniform, stats.expon])
def test_noise_with_a_corner_has_no_patches(law):
    y, noise = rows_of("normal")
    (rows,) = model_of(y, law(scale=noise.kwds["scale"])).blocks
    assert not patches.smooth_rows(rows).any()


def stand_ins(allowed):
    model = model_of(*rows_of("normal"))
    density = Piecewise.of(BSpline.basis_element(np.linspace(-1.25, 2.75, 5)))
    bounds = ErrorBounds(model, density)
    (rows,) = model.blocks
    found = patched.stand_ins(rows, np.ones(N), bounds, Moments(density.breaks), allowed)
    return rows, likelihoods(density, rows), found


def test_the_errors_of_a_rough_patch_are_charged(monkeypatch):
    monkeypatch.setattr(patches, "_ACCURACY", 1e-3)
    rows, t, found = stand_ins(np.inf)
    terms = sum((each.terms for each in found), RowTerms())
    assert 1e-6 < abs(terms.log_likelihood - np.log(t).sum()) <= terms.errors.candidate
    # A competitor that is a narrow peak feels the load at one place.
    x = np.linspace(-2, 3, 40)[:, None]
    load = sum(each.rows.at(x) @ each.multipliers for each in found)
    assert 1e-6 < np.max(rows.at(x) @ (1 / t) - load) <= terms.errors.competitors


def test_a_patch_that_would_cost_too_much_is_not_used():
    assert sum(len(each.rows) for each in stand_ins(1e-3)[-1]) < N / 4
    assert [len(each.rows) for each in stand_ins(1e-9)[-1]] == [N]


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("normal", {"point_masses": [0.7]}),
        ("one scale", {"support": (-1, 3), "boundary": "free"}),
        ("student", {"shape": dc.shapes.Unimodal(0.7)}),
        ("lengths", {}),
        ("poisson", {"subject_to": [dc.Cdf(0.94, low=0.1)]}),
    ],
)
@pytest.mark.filterwarnings("ignore::deconv_cvx.DataWarning")
def test_a_fit_has_the_j_and_the_bound_of_the_exact_pass(kind, options, monkeypatch):
    options = options | {"lam": 1e-7 if kind == "poisson" else 1.0, "solver": "newton"}
    quick = dc.deconvolve(*rows_of(kind), **options).certificate
    monkeypatch.setattr(patched, "patches_of", lambda *_: [])
    exact = dc.deconvolve(*rows_of(kind), **options).certificate
    assert quick.certified
    assert quick.gap != exact.gap
    assert quick.objective == pytest.approx(exact.objective, abs=1e-6)
    assert quick.lower_bound == pytest.approx(exact.lower_bound, abs=0.3 * exact.tol)


def test_only_rough_rows_count_against_the_lower_limit(monkeypatch):
    monkeypatch.setattr("deconv_cvx._model.model.MAX_UNBINNED_ROWS", 1000)
    y, noise = rows_of("normal")
    assert len(model_of(y, noise).blocks[0]) == N
    with pytest.raises(ValueError, match="a noise that is not smooth"):
        model_of(y, stats.laplace(scale=noise.kwds["scale"]))
