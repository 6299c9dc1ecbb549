"""Each heuristic of refinement, on a case that is worse without it."""

import awkward
import mixtures
import numpy as np
import pytest
import selections
from building import model_of
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._certificate.exterior import Exterior
from deconv_cvx._model.mesh import first_mesh
from deconv_cvx._refine import knots, loop, majorise

pytestmark = pytest.mark.filterwarnings("ignore::deconv_cvx.DataWarning")


def fitted(problem):
    return dc.deconvolve(problem.y, problem.noise, **problem.options | {"solver": "newton"})


@pytest.mark.parametrize(
    ("draw", "seed", "most"),
    [
        pytest.param(mixtures.draw, 30034, 320, id="points halfway to a dip, or 382"),
        pytest.param(mixtures.draw, 50011, 400, id="no point beside a clamp, or uncertified"),
        pytest.param(selections.draw, 30299, 240, id="a second solve on one mesh, or 336"),
        pytest.param(selections.draw, 30112, 110, id="no stop after a lone tangent, or 127"),
    ],
)
def test_it_certifies_on_few_knots(draw, seed, most):
    fit = fitted(draw(seed))
    assert fit.certificate.certified
    assert fit.refinement[-1].knots < most


@pytest.mark.parametrize("solves_again", [True, False])
def test_a_shape_whose_slack_hides_the_solvers_error_still_certifies(monkeypatch, solves_again):
    """On these knots a second solve closes the gap. Without one it wanders, and needs patience."""
    monkeypatch.setattr(knots, "_graded", lambda mesh, parts: parts)
    monkeypatch.setattr(loop, "repair_costs", lambda *_: 0)
    if not solves_again:
        monkeypatch.setattr(loop, "_needs_a_better_solve", lambda *_: False)
    fit = fitted(awkward.draw(30056))
    assert fit.certificate.certified
    assert fit.refinement[-1].knots < 100 or not solves_again


def test_no_knots_are_spent_on_a_gap_that_the_kernels_errors_fill(y, noise):
    with pytest.warns(dc.UncertifiedWarning, match="Subtract any large offset"):
        rounded = dc.deconvolve(y, stats.norm(1e12, 0.5), lam=1.0, solver="newton")
    exact = dc.deconvolve(y, noise, lam=1.0, solver="newton")
    assert rounded.refinement[-1].knots < 1.2 * exact.refinement[-1].knots


def refined_for(squares, mesh, tol):
    nothing = Exterior(*np.empty((4, 0)), premium=0.0)
    return knots.refined_mesh(mesh, squares, nothing, tol, mesh.spacing)


def test_the_neighbours_of_a_split_cell_are_split_too(y, noise):
    """Around each far value of a long tail, the density spills into them in the next round."""
    mesh = first_mesh(model_of(y, noise))
    squares = 1.0 * (np.arange(len(mesh.widths)) == len(mesh.widths) // 2)
    widths = refined_for(squares, mesh, 1e-3).widths
    assert widths.min() == pytest.approx(mesh.spacing / 3)
    assert np.abs(np.diff(np.log(widths))).max() < np.log(2.1)


def test_cells_that_need_barely_two_parts_get_no_third(y, noise):
    mesh = first_mesh(model_of(y, noise))
    count = len(mesh.widths)
    # Halving every cell leaves a sixteenth of the residual, which is a little above the aim.
    squares = np.full(count, 18 * knots.budget.KNOTS_AIM / count)
    assert len(refined_for(squares, mesh, 1.0).widths) == 2 * count


def test_steps_that_hardly_shrink_are_not_extrapolated_out_of_sight():
    change = np.array([1.0, -1.0])
    steps = [majorise._Step(change, change), majorise._Step(2 * change, 0.9999 * change)]
    np.testing.assert_allclose(majorise._extrapolated(steps), (2 + 1.5) * change)
