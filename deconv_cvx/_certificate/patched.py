"""The rows' part of the proof, from the nodes of their patches wherever that costs little."""

from typing import NamedTuple

import numpy as np

from deconv_cvx._certificate.bound import RowTerms
from deconv_cvx._certificate.errors import ErrorBounds, ErrorTerm
from deconv_cvx._kernels.base import Kernel, KernelError, likelihoods
from deconv_cvx._kernels.patches import Patch, patches_of
from deconv_cvx._model.problem import Moments
from deconv_cvx._numerics.tensor import Interpolation
from deconv_cvx._types import Floats

# So many rows' polynomials stay in the processor's cache.
_CHUNK = 4096


class StandIn(NamedTuple):
    """Kernels and multipliers whose sum stands for Σ w k over some rows, with those rows' terms."""

    rows: Kernel
    multipliers: Floats
    terms: RowTerms


def stand_ins(
    rows: Kernel,
    ratios: Floats,
    bounds: ErrorBounds,
    known: Moments,
    allowed: float,
) -> list[StandIn]:
    """For the multipliers w = ratios · c / t. The patches add at most `allowed` to the gap."""
    patches, result = patches_of(rows, bounds.region), []
    exact = np.ones(len(rows), dtype=bool)
    for patch in patches:
        found = _from_patch(patch, rows[patch.members], ratios, bounds, known)
        share = (len(patch.members) / len(rows) + 1 / len(patches)) / 2
        if found and found.terms.errors.size <= share * allowed:
            result.append(found)
            exact[patch.members] = False
    if not exact.any():
        return result
    rest, ratios = (rows[exact], ratios[exact]) if result else (rows, ratios)
    t = likelihoods(bounds.density, rest, known.of(rest))
    w = ratios * rest.weight / t.clip(1e-300)
    return [*result, StandIn(rest, w, RowTerms.of(rest.weight, t, w, bounds.of_rows(rest, t, w)))]


def _from_patch(
    patch: Patch,
    rows: Kernel,
    ratios: Floats,
    bounds: ErrorBounds,
    known: Moments,
) -> StandIn | None:
    """Each likelihood is interpolated from the nodes', and each multiplier is spread over them."""
    nodes, c = patch.nodes, rows.weight
    at_nodes = likelihoods(bounds.density, nodes, known.of(nodes))
    if not (at_nodes > 0).all():
        return None
    pulls, scaled = ratios[patch.members] * c, at_nodes / patch.node_factors
    t, spread = np.empty(len(rows)), np.zeros(len(nodes))
    for run in (slice(k, k + _CHUNK) for k in range(0, len(rows), _CHUNK)):
        interpolation = Interpolation.at(patch.axes, patch.points[:, run])
        t[run] = interpolation.values(scaled)
        spread += interpolation.transposed(pulls[run] / t[run].clip(1e-150))
    if not (t > 1e-150).all():
        return None
    spread /= patch.node_factors

    # The nodes' own errors reach each likelihood magnified, and the load through their weights.
    of_nodes = nodes.error(bounds.region)
    worst = np.max(
        (of_nodes.relative * at_nodes + of_nodes.size(*bounds.sizes)) / patch.node_factors
    )
    in_likelihoods = KernelError(height=patch.lebesgue * worst / bounds.sizes[0])
    errors = bounds.of_error(patch.error, c, t, pulls / t)
    errors += ErrorTerm(bounds.of_error(in_likelihoods, c, t, 0 * t).candidate)
    errors += bounds.of_error(of_nodes, 0 * spread, np.inf + at_nodes, np.abs(spread))
    # No kernel is negative, so a larger multiplier covers its relative error.
    spread += of_nodes.relative * np.abs(spread)
    t *= patch.factors
    return StandIn(nodes, spread, RowTerms.of(c, t, pulls / t, errors))
