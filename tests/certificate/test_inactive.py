"""Where the density is zero, μ may be a density too. That must leave the bound true."""

from dataclasses import replace

import numpy as np
import pytest
from building import model_of, refine_exactly
from numpy.polynomial import polynomial
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._certificate import residual
from deconv_cvx._certificate.bound import gap_terms
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.mesh import Mesh, first_mesh
from deconv_cvx._refine.loop import Start, refine

NOISE, ENDS = stats.norm(scale=0.5), (-9.0, 14.0)
Y = np.r_[np.random.default_rng(2).normal(size=60), -6, 7, 7.4, 11]


def cleared_round(monkeypatch, cells, lam):
    """The round, and its v on each piece as a polynomial in x less the piece's left end."""
    calls, original = [], residual.cancelled_where_zero

    def spy(mesh, grid, *rest):
        calls.append((grid, *original(mesh, grid, *rest)))
        return calls[-1][1:]

    monkeypatch.setattr(residual, "cancelled_where_zero", spy)
    model = model_of(Y, NOISE, lam, Domain(ENDS))
    mesh = Mesh(np.linspace(*ENDS, cells + 1), np.ones(cells, dtype=bool), model.domain)
    best = refine(model, Start(mesh, 1e5), 1e-9, max_rounds=1)
    ((grid, v, chosen),) = calls
    assert chosen.mean() > 0.15
    series = polynomial.polyfit(grid.offsets[:, 0] / grid.width[0], v, 5)
    return best, grid, v, series / grid.width ** np.arange(6)[:, None]


@pytest.mark.parametrize(("cells", "lam"), [(90, 1.0), (150, 0.05), (250, 0.01)])
def test_the_new_measure_is_non_negative(monkeypatch, cells, lam):
    best, grid, v, series = cleared_round(monkeypatch, cells, lam)
    (rows,), dual = best.problem.model.blocks, best.dual

    def at(t, order):
        return polynomial.polyval(t, polynomial.polyder(series, order), tensor=False)

    load = NOISE.pdf(rows.low - (grid.left + grid.offsets)[..., None]) @ dual.rows - dual.mass
    assert (at(grid.offsets, 2) - load).min() > -1e-3 * dual.mass
    assert np.abs(at(0, 0)[1:] - at(grid.width, 0)[:-1]).max() < 1e-9 * np.abs(v).max()
    assert (at(0, 1)[1:] - at(grid.width, 1)[:-1]).min() > -1e-7 * dual.mass


def test_the_change_in_the_measure_is_charged(monkeypatch):
    best, grid, v, _ = cleared_round(monkeypatch, 90, 1.0)
    dual, terms = best.dual, best.terms
    bound = np.sum(1 + np.log(dual.rows)) - dual.mass - np.sum(grid.weights * v**2) / 4
    moved = terms.contact - dual.atoms @ best.problem.basis.spline(best.coefficients)(dual.points)
    assert terms.lower_bound.overall <= bound < terms.lower_bound.overall + moved


def test_a_stretch_that_calls_for_mass_is_not_cleared(monkeypatch):
    """With much weight on the far rows' multipliers, the load there is positive."""
    best, *_ = cleared_round(monkeypatch, 150, 0.05)
    optimum = dc.deconvolve(Y, NOISE, lam=0.05, support=ENDS, tol=1e-5, solver="newton").objective
    for far in -6, 11:
        (rows,) = best.problem.model.blocks
        p = best.coefficients * np.where(abs(best.problem.basis.sites[2:-2] - far) < 2, 1e-3, 1)
        w = best.dual.rows * np.where(rows.low == far, 30, 1)
        terms = gap_terms(best.problem, p / p.sum(), replace(best.dual, rows=w), 1e-9, 0.1)
        assert terms.lower_bound.overall <= optimum


@pytest.mark.parametrize("noise", [NOISE, stats.laplace(0, 0.2), dc.ErrorSample(Y[:40] / 2)])
@pytest.mark.parametrize("domain", [Domain(), Domain((-7, 30), (True, False), (0.0,))])
def test_the_bound_stays_below_the_optimum_for_any_multipliers(rng, noise, domain):
    domain = replace(domain, points=()) if isinstance(noise, dc.ErrorSample) else domain
    model = model_of(Y, noise, 0.05, domain)
    optimum = refine_exactly(model, 1e-5).terms.objective
    for rounds in 1, 2, 3:
        best = refine(model, Start(first_mesh(model)), 1e-4, max_rounds=rounds)
        for size in 0, 1e-4, 1e-2, 0.3:
            rows, atoms, mass = (
                each * np.exp(size * rng.normal(size=np.shape(each)))
                for each in (best.dual.rows, best.dual.atoms, best.dual.mass)
            )
            dual = replace(best.dual, rows=rows, atoms=atoms, mass=float(mass))
            terms = gap_terms(best.problem, best.coefficients, dual, 1e-3, 0.1)
            assert terms.lower_bound.overall <= optimum
