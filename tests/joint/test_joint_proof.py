"""The bound on a sum of bumps is above its largest value, and the certificate is true."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import chebyshev
from scipy import optimize
from tables import curved, grid, likelihoods

import deconv_cvx as dc
from deconv_cvx._joint import api, polynomials, proof, solve
from deconv_cvx._joint.bumps import Bumps
from deconv_cvx._joint.exchange import Atoms


def total(bumps, points):
    distances = np.atleast_2d(points)[:, None] - bumps.centres
    squares = np.einsum("kni,nij,knj->kn", distances, bumps.precisions, distances)
    return np.exp(bumps.log_heights - squares / 2).sum(axis=1)


def highest(bumps):
    points = grid([-4, -4], [4, 4], 100)
    starts = [*bumps.centres, points[total(bumps, points).argmax()]]
    found = (optimize.minimize(lambda a: -total(bumps, a)[0], each) for each in starts)
    return -min(each.fun for each in found)


def round_bumps(centres, heights, sds):
    centres = np.array(centres, dtype=float)
    precisions = np.eye(2) / (np.ones(len(centres)) * sds)[:, None, None] ** 2
    return Bumps(
        centres, precisions, np.log(np.ones(len(centres)) * heights), np.ones(len(centres))
    )


@given(st.integers(0, 10**6), st.sampled_from([1e-1, 1e-3, 1e-7]), st.booleans())
def test_the_bound_is_above_the_highest_peak_and_close_to_it(seed, accuracy, with_ridge):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(4, 2, 2)) * np.exp(rng.normal(size=(4, 1, 1)))
    precisions = roots @ roots.mT + 0.2 * np.eye(2)
    precisions[0] *= [[1, 1 - with_ridge], [1 - with_ridge, 1 - with_ridge]]
    bumps = Bumps(rng.normal(size=(4, 2)), precisions, rng.uniform(0, 1, 4), np.ones(4))
    assert 0 <= proof.supremum(bumps, accuracy).most - highest(bumps) <= 1.1 * accuracy


def test_a_narrow_spike_far_from_everything_is_found():
    found = proof.supremum(round_bumps([[0, 0], [800, -300]], [1, 1.01], [1, 1e-3]), 1e-5)
    assert found.most == pytest.approx(1.01, abs=1e-5)
    assert np.abs(found.peaks - [800, -300]).max(axis=1).min() < 1e-4


def test_interpolation_is_charged(monkeypatch):
    """With the search made exact, the polynomial's peak alone is below the sum's."""
    monkeypatch.setattr(proof, "_SEARCH", 1e-9)
    monkeypatch.setattr(proof, "_outer_box", lambda b, *_: proof.Box(np.zeros(2), np.ones(2), b, 0))
    assert proof.supremum(round_bumps([[0, 0]], 2, 1), 8.0).most >= 2


def test_bumps_that_a_box_leaves_out_are_charged(monkeypatch):
    monkeypatch.setattr(proof, "_SEARCH", 1e-9)
    monkeypatch.setattr(
        proof, "_outer_box", lambda b, *_: proof.Box(np.zeros(2), np.full(2, 1e-6), b, 0)
    )
    faint = round_bumps(np.zeros((100, 2)), [2] + 99 * [1e-4], 1)
    assert proof.supremum(faint, 0.1).most >= 2.0099


def test_what_lies_beyond_the_outer_box_is_charged():
    bumps = round_bumps([[0, 0], [5, 1]], 1, 1)
    box = proof._outer_box(bumps, np.eye(2), 1e-3)
    just_beyond = box.centre + box.halves * [[1.001, 0.3], [-1.001, 0], [0.5, 1.001]]
    assert 1e-5 < total(bumps, just_beyond).max() <= box.left_out


def test_rounding_is_charged(monkeypatch):
    """Values that are as wrong as a much coarser arithmetic would allow still give a bound."""
    exact = proof._on_grid
    monkeypatch.setattr(proof, "EPSILON", 1e-6)
    monkeypatch.setattr(proof, "_on_grid", lambda *given: exact(*given) * (1 - 1e-5))
    assert proof.supremum(round_bumps([[0, 0]], 2, 1), 1e-7).most >= 2


def test_the_coefficients_that_a_search_drops_are_charged():
    coefficients = np.zeros((6, 6))
    coefficients[0, 0], coefficients[3:, 0] = 1, 1e-3
    most = chebyshev.chebval2d(1, 1, coefficients)
    assert polynomials.extreme(coefficients, 0, accuracy=1).most >= most > 1


def least_on_a_grid(y, errors, smoothing, count):
    """J at the best distribution on a grid, by scipy's densities and another solver."""
    atoms = grid(np.nanmin(y, axis=0), np.nanmax(y, axis=0), count)
    distances = atoms - smoothing.centre
    costs = np.sum(distances @ smoothing.price * distances, axis=1) / 2
    matrix = likelihoods(y, errors, atoms, smoothing.kernel) * np.exp(-costs)
    masses = cp.Variable(len(atoms), nonneg=True)
    scaled = matrix / matrix.max(axis=1, keepdims=True)
    cp.Problem(cp.Maximize(cp.sum(cp.log(scaled @ masses))), [cp.sum(masses) == 1]).solve("ECOS")
    return -np.log(matrix @ masses.value.clip(0) / masses.value.clip(0).sum()).sum()


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("width", "smoothing", "missing", "count", "within"),
    [
        (2, 0.2, False, 45, 0.03),
        (2, 0, True, 45, 0.1),
        (2, "auto", True, 45, 0.5),
        (3, 0.3, True, 13, 0.5),
    ],
)
def test_a_fine_grid_solved_independently_does_no_better(width, smoothing, missing, count, within):
    _, y, errors = curved(40, width)
    if missing:
        y[::7, 0] = y[1::7, 1] = np.nan
    fit = dc.deconvolve_joint(y, covariance=errors, smoothing=smoothing, nan_policy="omit")
    proved, chosen = fit.certificate, fit.smoothing
    assert proved.certified
    assert 0 <= least_on_a_grid(y, errors, chosen, count) - proved.lower_bound <= within

    log_likelihood = np.log(likelihoods(y, errors, fit.atoms, chosen.kernel) @ fit.masses).sum()
    distances = fit.atoms - chosen.centre
    price = np.log(fit.masses @ np.exp(np.sum(distances @ chosen.price * distances, axis=1) / 2))
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-8)
    assert proved.objective == pytest.approx(40 * price - log_likelihood, abs=1e-8)


def without_heaviest(atoms):
    """And without any near twin of it."""
    distances = np.linalg.norm(atoms.places - atoms.places[atoms.masses.argmax()], axis=1)
    return Atoms(atoms.places, atoms.masses * (distances > 0.3)).without_empty()


@pytest.mark.parametrize("width", [2, 3])
def test_a_fit_with_an_atom_removed_is_not_certified(width, monkeypatch):
    _, y, errors = curved(30, width)
    right = dc.deconvolve_joint(y, covariance=errors, smoothing=0.1).certificate
    converged = solve._converged
    # The exchange is made to lose an atom, and to claim that it has found them all.
    monkeypatch.setattr(solve, "_converged", lambda *a: (without_heaviest(converged(*a)[0]), 0.0))
    monkeypatch.setattr(solve, "_MOST_PROOFS", 1)
    with pytest.warns(dc.UncertifiedWarning, match="not certified"):
        wrong = dc.deconvolve_joint(y, covariance=errors, smoothing=0.1).certificate
    assert not wrong.certified
    assert wrong.lower_bound <= right.objective < wrong.objective - 0.01


def test_the_proof_supplies_an_atom_that_the_search_missed(monkeypatch):
    converged, calls = solve._converged, []

    def careless_at_first(*arguments):
        atoms, gain = converged(*arguments)
        calls.append(gain)
        return (atoms if len(calls) > 1 else without_heaviest(atoms)), gain

    monkeypatch.setattr(solve, "_converged", careless_at_first)
    _, y, errors = curved(30)
    assert dc.deconvolve_joint(y, covariance=errors, smoothing=0.1).certificate.certified


def test_the_verdict_is_of_the_masses_returned_and_not_of_the_solvers_status(monkeypatch):
    def even(bumps, best, solver, tol):
        return replace(best, masses=np.full(len(best), 1 / len(best))), solver.name

    monkeypatch.setattr(api, "last_solve", even)
    _, y, errors = curved(30)
    with pytest.warns(dc.UncertifiedWarning, match="clarabel stopped short"):
        assert not dc.deconvolve_joint(y, covariance=errors, smoothing=0.1).certificate.certified


def test_a_proof_that_runs_out_of_work_says_so_and_stays_true(monkeypatch):
    _, y, errors = curved(30)
    right = dc.deconvolve_joint(y, covariance=errors, smoothing=0.1).certificate
    monkeypatch.setattr(proof, "MAX_PROOF_TERMS", 1e6)
    with pytest.warns(dc.UncertifiedWarning, match="limit of work"):
        crude = dc.deconvolve_joint(y, covariance=errors, smoothing=0.1).certificate
    assert -np.inf < crude.lower_bound < right.lower_bound


def test_four_columns_are_searched_and_never_certified():
    _, y, errors = curved(40, 4)
    certificate = dc.deconvolve_joint(y, covariance=errors, smoothing=0.4).certificate
    assert (certificate.certified, certificate.lower_bound) == (False, -np.inf)
    assert certificate.searched_gap <= certificate.tol
    assert "not certified" in str(certificate)
    assert "no better atom was found" in str(certificate)


def test_a_fine_tolerance_is_reached():
    _, y, errors = curved(60)
    assert dc.deconvolve_joint(y, covariance=errors, tol=1e-6).certificate.certified
