"""Each term and constant of the bound, in a case where the bound is false without it."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from building import model_of, refine_exactly
from scipy import optimize, stats
from scipy.interpolate import BSpline, CubicSpline

import deconv_cvx as dc
from deconv_cvx._certificate import compression
from deconv_cvx._certificate import errors as charges
from deconv_cvx._certificate.bound import gap_terms
from deconv_cvx._certificate.compression import proved
from deconv_cvx._certificate.dual import Dual
from deconv_cvx._certificate.errors import ErrorTerm
from deconv_cvx._certificate.exterior import exterior
from deconv_cvx._certificate.residual import Residual
from deconv_cvx._certificate.verdict import LowerBound, certificate_of
from deconv_cvx._kernels.base import likelihoods
from deconv_cvx._kernels.laws import DiscreteLaw
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.mesh import Mesh
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._refine.estimate import estimate
from deconv_cvx._refine.loop import Start, refine
from deconv_cvx._solve.newton import Newton

EXACT = dc.ErrorSample([0])
ENDS = (-4.0, 4.0)


def one_round(model, cells, ends=ENDS, tol=1e-6):
    mesh = Mesh(np.linspace(*ends, cells + 1), np.ones(cells, dtype=bool), model.domain)
    return refine(model, Start(mesh), tol, max_rounds=1)


def derived(model, dual):
    (rows,) = model.blocks
    dual = replace(dual, atoms=dual.atoms.clip(0))
    return oracles.dual_value(rows.low, dual.rows, dual, rows.weight, model.lam, ENDS)


@pytest.fixture(scope="module")
def small():
    model = model_of(np.random.default_rng(0).normal(size=30), EXACT, 1.0, Domain(ENDS))
    return model, one_round(model, 30)


@pytest.mark.parametrize("change", ["rows", "atoms", "negative atoms", "mass", "coefficients"])
@pytest.mark.usefixtures("solvers_measure")
def test_the_terms_sum_to_the_derived_bound(small, rng, change):
    model, best = small
    dual, p = best.dual, best.coefficients
    if change == "rows":
        dual = replace(dual, rows=dual.rows * rng.uniform(0.7, 1.3, 30))
    elif change == "mass":
        dual = replace(dual, mass=dual.mass * 1.1)
    elif change == "coefficients":
        p = 0.99 * p
    else:
        dual = replace(dual, atoms=dual.atoms + (0.02 if change == "atoms" else -0.02))
    terms = gap_terms(best.problem, p, dual, 1e-5, 0.2)
    slack = derived(model, dual) - terms.lower_bound.overall
    assert 0 <= slack < 0.1 * terms.gap + 0.01


def test_atoms_that_the_moments_leave_unresolved_are_charged():
    """With rows in the middles of wide cells, the bound on what is left out is nearly tight."""
    model = model_of([-3, -1, 1, 3], EXACT, 1e-3, Domain(ENDS))
    best = one_round(model, 4)
    terms = gap_terms(best.problem, best.coefficients, best.dual, 1e9, 1)
    assert terms.lower_bound.overall <= derived(model, best.dual)


def test_compression_is_charged(rng):
    model = model_of(rng.normal(size=400).clip(-3, 3), EXACT, 1.0, Domain(ENDS))
    packed = compression.compress(model, 1.0, 1.0)
    rough = one_round(model.with_rows(packed.blocks), 200)
    terms = proved(packed, rough.problem, rough.coefficients, rough.dual, rough.terms, 1e-3, 1)
    best = refine_exactly(model, 1e-4).terms
    assert terms.lower_bound.overall <= best.objective
    assert replace(terms, compression=ErrorTerm()).lower_bound.overall > best.objective


def test_the_interpolants_error_is_charged(monkeypatch, rng):
    model = model_of(rng.normal(size=400).clip(-3, 3), EXACT, 1.0, Domain(ENDS))
    packed = compression.compress(model, 0.05, 0.05)
    best = one_round(model.with_rows(packed.blocks), 200)
    arguments = packed, best.problem, best.coefficients, best.dual, best.terms, 1e-3, 1
    right = proved(*arguments)

    def too_low(density, rows, width):
        return 0.99 * likelihoods(density, rows), 0.01 * likelihoods(density, rows)

    monkeypatch.setattr(compression, "convolved", too_low)
    terms = proved(*arguments)
    assert terms.lower_bound.overall <= right.objective < terms.objective - 1


@pytest.mark.parametrize("share", [0.8, 0.9, 0.95])
def test_an_island_that_is_a_little_too_narrow_is_charged(share):
    model = replace(model_of([-1e-6, 1e-6], EXACT, 1e-30), lam=1.0)
    c = (5 * 60 / 2) ** 0.2  # a bump of mass 1 has height 5/(4c) and roughness 60/c⁵
    optimum = 60 / c**5 - 2 * np.log(5 / (4 * c))
    terms = one_round(model, 100, (-share * c, share * c)).terms
    assert (
        -np.inf
        < terms.lower_bound.overall
        <= optimum
        < terms.objective - terms.residual.total.sum()
    )


def test_constants_of_the_window_inequalities():
    """The chord's ends sum to 2∫φ + 2∫ area φ''; φ and φ' differ from the chord's by a beam's."""
    x = (np.arange(2000) + 0.5) / 2000
    area = x * (1 - x) / 2
    assert charges.VALUE >= np.sqrt(np.mean(4 * area**2)) + 48**-0.5 > 0.98 * charges.VALUE
    assert charges.SLOPE >= np.sqrt(np.mean(4 * area**2)) + 3**-0.5 > 0.98 * charges.SLOPE


def test_a_stated_error_widens_the_gap_on_both_sides(y):
    """If every likelihood may be 1% out, the candidate's J may be higher and a rival's lower."""
    model = model_of(y, stats.norm(scale=0.5))
    (rows,) = model.blocks
    doubted = model.with_rows((replace(rows, law=replace(rows.law, relative=0.01)),))
    terms = refine_exactly(doubted, 1e-3).terms
    assert terms.gap == pytest.approx(len(y) * np.log(1.01 / 0.99), rel=0.01)
    assert terms.gap >= len(y) * np.log(1.01 / 0.99)


@pytest.mark.parametrize("fault", ["height", "mass", "shift"])
def test_a_rival_cannot_gain_more_from_a_kernels_error_than_is_charged(fault):
    model = model_of([0, 1], stats.uniform(-0.01, 0.02) if fault == "height" else EXACT)
    rows = model.blocks[0][:1]
    if fault == "height":
        errors = np.zeros_like(rows.law.errors)
        errors[:2, 0] = 0.02 * 1e-3, np.inf
        rows = replace(rows, law=replace(rows.law, errors=errors))
    elif fault == "mass":
        rows = replace(rows, law=DiscreteLaw(np.zeros(1), np.ones(1), missing=(1e-3, 0)))
    else:
        rows = replace(rows, slip=1e-3)
    x = np.linspace(-6, 6, 4001)
    knots = np.linspace(-2, 2, 5)
    f = BSpline(np.pad(knots, 3, mode="edge"), [0, 0, 0, 1, 0, 0, 0], 3, extrapolate=False)
    cost = charges.ErrorBounds(model, Piecewise.of(f)).of_rows(rows, np.array([2 / 3]), np.ones(1))
    for width in 1, 0.1, 0.03:
        rival, slope, bend = (np.nan_to_num(f(x / width, p)) / width ** (p + 1) for p in range(3))
        gain = 1e-3 * {"height": 1, "mass": rival.max(), "shift": slope.max()}[fault]
        apart = np.trapezoid((bend - np.nan_to_num(f(x, 2))) ** 2, x) ** 0.5
        assert gain <= cost.competitors + cost.norm * apart
    assert cost.candidate >= 1e-3 * {"height": 1.5, "mass": 1, "shift": 1}[fault]


def test_the_norm_of_a_kernels_error_joins_the_residual(small):
    terms = small[1].terms
    charged = replace(terms, kernels=replace(terms.kernels, norm=3.0))
    # λ d² - a d is least at d = a / 2λ.
    assert charged.gap >= terms.gap - optimize.minimize_scalar(lambda d: d**2 - 3 * d).fun


def test_a_negative_gap_is_not_certified(fit, y, noise):
    model = model_of(y, noise, fit.lam)
    above = LowerBound(fit.objective + 1e-9, fit.objective + 1e-9)
    certificate = certificate_of(fit.spline, (), fit.objective, above, model, 1e-3)
    assert certificate.feasible
    assert not certificate.certified
    assert certificate.distance_bound == np.inf


def distance_bound(curvature, domain, y, noise):
    """For a candidate on [0, 1], at λ = 2."""
    spline = BSpline(np.r_[0, 0, 0, 0, 0.5, 1, 1, 1, 1], [0, 0, 4, 0, 0], 3)
    model = replace(model_of(y, noise, 2.0), domain=domain)
    lower = LowerBound(-2 * curvature, -2 * curvature)
    return certificate_of(spline, (), 0.0, lower, model, 1).distance_bound


@pytest.mark.parametrize("free", [False, True])
def test_distance_bound_is_met_by_a_loaded_beam(y, noise, free):
    """A clamped beam under a point load has the largest deflection for its curvature."""
    ends = ((2, 0) if free else (1, 0), (1, 0))
    beam = CubicSpline([0, 1] if free else [0.5, 1], [1, 0], bc_type=ends)
    x, w = oracles.nodes(beam.x)
    curvature = (1 if free else 2) * w @ beam(x, 2) ** 2
    domain = Domain((0.0, 1.0), (free, False))
    assert distance_bound(1e-6 * curvature, domain, y, noise) == pytest.approx(1e-3)


@pytest.mark.parametrize(
    ("domain", "least"),
    [
        (Domain(), min(2 / 120**0.5 / d + charges.VALUE * d**1.5 for d in np.arange(0.1, 2, 0.01))),
        (Domain((0.0, np.inf), (True, False)), 2.42),
    ],
)
def test_distance_bound_allows_for_mass_beyond_the_candidate(y, noise, domain, least):
    assert least <= distance_bound(1e-6, domain, y, noise) / 1e-3 <= 1.05 * least


def test_distance_bound_between_free_ends_allows_for_a_line(y, noise):
    """2x and 2 - 2x have the same curvature. The bound is 8 / L, and a term for the rest."""
    bound = distance_bound(1.0, Domain((0.0, 1.0), (True, True)), y, noise)
    assert bound == pytest.approx(8 + 105**-0.5)


def outside(model, dual, force=0.0):
    """The squared norm charged for the exterior of an island on [-1, 0]."""
    mesh = Mesh(np.array([-1.0, 0]), np.ones(1, dtype=bool), Domain())
    ends = np.array([[0.0], [force]])
    found = Residual(*np.zeros((3, 1)), 0.0, ends, 0 * ends, dual)
    return 4 * model.lam * exterior(model, mesh, found, 1e-8, 0.1).squares.sum()


def test_a_force_at_an_islands_end_is_charged():
    """A rival a (1 - x/c)⁴ beyond the end gains a F - ν a c / 5 - 28.8 λ a² / c³."""
    model = model_of([-0.6, -0.4], EXACT)
    c = np.linspace(0.01, 1, 100)
    gain = (np.maximum(0.1 - c / 5, 0) ** 2 * c**3 / (4 * 28.8)).max()
    dual = Dual(np.zeros(2), np.empty(0), np.empty(0), 1.0)
    assert 0 < gain <= outside(model, dual, force=0.1) / 4 < np.inf


def test_smooth_kernels_that_outweigh_the_cost_of_mass_leave_no_bound():
    model = model_of([-0.5, 6], stats.norm(scale=1))
    duals = (Dual(np.array([0, w]), np.empty(0), np.empty(0), 1.0) for w in (2.0, 3.0))
    assert [outside(model, dual) for dual in duals] == [0, np.inf]  # the peak of k is 0.4


def test_a_stated_error_is_charged_for_compressed_rows_too(rng):
    model = model_of(rng.normal(size=4000), stats.norm(scale=0.5))
    (rows,) = model.blocks
    doubted = model.with_rows((replace(rows, law=replace(rows.law, relative=1e-4)),))
    result = estimate(doubted, 0.1, Newton())
    assert result.objective - result.lower_bound.overall >= 0.8


def test_a_surcharge_on_mass_is_charged():
    counts, exposure = np.r_[np.arange(30) % 5, 1], np.r_[np.ones(30), 1e-4]
    terms = refine_exactly(model_of(counts, dc.Poisson(exposure), 30.0), 1e-3).terms
    free = replace(terms, exterior=replace(terms.exterior, premium=0))
    assert terms.gap - free.gap == pytest.approx(1e-4)


@pytest.mark.parametrize(("shortfall", "bounded"), [(0.5, True), (1.5, False)])
def test_a_premium_covers_only_so_much_gain(shortfall, bounded):
    """Beyond 1, this row gives 5 for each unit of mass, which costs a little less."""
    model = model_of(dc.Intervals([0.2, 1], [0.3, np.inf]), stats.norm(scale=0))
    mesh = Mesh(np.linspace(0, 1, 5), np.ones(4, bool), Domain((0, 9)))
    dual, ends = (
        Dual(np.array([1.0, 5]), *np.empty((2, 0)), 5 - shortfall * 1e-3),
        np.zeros((2, 1)),
    )
    found = Residual(*np.zeros((3, 1)), 0.0, ends, ends, dual)
    outside = exterior(model, mesh, found, 1e-2, 0.1)
    assert (np.isfinite(outside.squares).all(), outside.premium) == (bounded, 1e-3)
