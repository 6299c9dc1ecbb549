"""The rows and the knots on which a profile looks for rivals to the best density."""

from collections.abc import Callable

import numpy as np

from deconv_cvx._model.first_mesh import bump_width, first_mesh
from deconv_cvx._model.mesh import Mesh, covered, shaped
from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import Ruler
from deconv_cvx._refine.estimate import binned, reachable
from deconv_cvx._refine.loop import refine
from deconv_cvx._rows.blocks import row_count
from deconv_cvx._types import Floats

# An error in J of this size moves an end by under a hundredth of its distance.
_TOL = 0.02
_SCOUTS = 500


def on_fewer_rows(model: Model) -> Model:
    """Unless that saves little, as for a table of counts, whose heavy rows would feel it."""
    fewer = binned(model)
    return fewer if 2 * row_count(fewer.blocks) < row_count(model.blocks) else model


def best_mesh(model: Model) -> Mesh:
    """Knots on which the least J has settled, with room for the tails to grow."""
    best = refine(model, first_mesh(model), reachable(_TOL, model), unproved=True)
    mesh = best.problem.basis.mesh
    ends = np.array(mesh.gaps)[[1, 0], [0, -1]]
    return with_room(model, mesh, np.nextafter(ends, [-np.inf, np.inf]))


def with_room(model: Model, mesh: Mesh, x: Floats) -> Mesh:
    """With room for mass at each of these points; the same mesh if it has that."""
    x = np.unique(x[covered(x, *mesh.gaps)])
    if not len(x):
        return mesh
    summary, unit = model.summary, Ruler(model.penalty).unit(x)
    least = max(summary.spread / 2, summary.noise_width)
    width = bump_width(model.felt_lam, summary.count, 1 / summary.count)
    return shaped(mesh.extended(x, x, np.maximum(4 * width * unit, least), mesh.spacing))


def tempting(mesh: Mesh, function: Callable[[Floats], Floats]) -> Floats:
    """Where a function is least and greatest off the islands, short of any infinite end.

    Mass costs about the same all over those stretches, so that is where it would go.
    """
    gaps = np.array(mesh.gaps)
    starts, stops = gaps[:, np.isfinite(gaps).all(axis=0) & (gaps[0] < gaps[1])]
    if not len(starts):
        return starts
    shares = np.linspace(1e-6, 1 - 1e-6, max(_SCOUTS // len(starts), 3))
    x = (starts + np.outer(shares, stops - starts)).ravel()
    values = function(x)
    return x[[values.argmin(), values.argmax()]]
