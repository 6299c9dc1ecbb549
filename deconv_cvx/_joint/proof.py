"""A bound on a sum of bumps over all of space, as docs/joint-method.md derives.

Far from every row the sum is negligible. The rest is split into boxes, until on each the bumps are
either small, or smooth enough for a polynomial to stand for their sum within a known error.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from deconv_cvx._joint import polynomials
from deconv_cvx._joint.bumps import Bumps, blocks, exponentiate, powers
from deconv_cvx._joint.matrices import diagonal, inverse_root, times
from deconv_cvx._limits import MAX_PROOF_TERMS
from deconv_cvx._numerics.sums import EPSILON
from deconv_cvx._types import Floats, Indices

# Cramér's constant: no Hermite polynomial Heₘ(z) exceeds it times √m! exp(z² / 4).
_CRAMER = 1.0865
# The numbers of nodes that a side of a box may have.
_NODES = np.arange(2, 25)
# The share of the accuracy for each of: all beyond the outer box, the bumps that a box leaves out,
# and interpolation. The search of the polynomial has the second share.
_APPROXIMATION, _SEARCH = 1 / 8, 1 / 2
# Rounding moves an exponent by at most so many units in the last place of its largest term.
_ROUNDINGS = 32
# The work of looking at a box, as a number of terms, and that for each of its bumps.
_PER_BOX, _PER_BUMP = 3e5, 200


class Supremum(NamedTuple):
    """The sum is nowhere above `most`. The `peaks` are places where it was seen above 1.

    If `exhausted`, the limit on work left some boxes with a crude bound.
    """

    most: float
    peaks: Floats
    exhausted: bool


@dataclass(frozen=True, eq=False)
class Box:
    """With the bumps that matter in it, and a bound on the sum of those that are `left_out`."""

    centre: Floats
    halves: Floats
    bumps: Bumps
    left_out: float

    def split(self, axis: int) -> list["Box"]:
        shift = self.halves * (np.arange(len(self.halves)) == axis) / 2
        halves = self.halves - shift
        return [
            Box(self.centre + way * shift, halves, self.bumps, self.left_out) for way in (-1, 1)
        ]


def supremum(bumps: Bumps, accuracy: float) -> Supremum:
    """Within about `accuracy` of the sum's largest value, or of 1 if that is more.

    The bumps' weights are not used: they must be in their heights.
    """
    allowance = _APPROXIMATION * accuracy
    widths = inverse_root(bumps.mean_precision)
    boxes = [_outer_box(bumps, widths, allowance)]
    most, reached, peaks, work = 0.0, 1.0, [], 0.0
    while boxes:
        box, squares = _without_far_bumps(boxes.pop(), allowance / len(bumps))
        work += _PER_BOX + _PER_BUMP * len(box.bumps)
        crude = box.left_out + np.exp(box.bumps.log_heights - squares / 2).sum()
        if crude <= reached or work > MAX_PROOF_TERMS:
            most = max(most, crude)
            continue

        errors = _interpolation_errors(box, squares)
        sufficient = errors <= allowance / bumps.width
        if not sufficient[:, -1].all():
            boxes += box.split(int(errors[:, -1].argmax()))
            continue

        chosen = sufficient.argmax(axis=1)
        counts = _NODES[chosen]
        work += counts.prod() * len(box.bumps)
        error = errors[np.arange(bumps.width), chosen].sum() + _rounding(box, squares, counts)
        charge = error + box.left_out
        polynomial = polynomials.interpolant(_on_grid(box, counts))
        found = polynomials.extreme(polynomial, reached + _SEARCH * accuracy, _SEARCH * accuracy)
        most = max(most, found.most + charge)
        reached = max(reached, found.reached - error)
        if found.reached - error > 1:
            peaks.append(widths @ (box.centre + box.halves * found.place))
    return Supremum(float(most), np.reshape(peaks, (-1, bumps.width)), work > MAX_PROOF_TERMS)


def _outer_box(bumps: Bumps, widths: Floats, allowance: float) -> Box:
    """A box in the coordinates z, where a = widths z, beyond which the sum gains only `allowance`.

    Take a point beyond the range of some column, and move it to the end of that range. A bump that
    is flat along the column is unchanged, and any other was below its share of the allowance.
    """
    flat = bumps.flat
    covariances = np.linalg.inv(bumps.precisions + flat[:, None] * np.eye(bumps.width))
    squares = 2 * (bumps.log_heights - np.log(allowance / len(bumps))).clip(0)
    reach = np.sqrt(squares[:, None] * diagonal(covariances))
    low = np.min(bumps.centres - reach, axis=0, where=~flat, initial=np.inf)
    high = np.max(bumps.centres + reach, axis=0, where=~flat, initial=-np.inf)

    to_z = np.linalg.inv(widths)
    precisions = widths @ bumps.precisions @ widths
    in_z = Bumps(bumps.centres @ to_z.T, precisions, bumps.log_heights, bumps.weights)
    return Box(to_z @ (low + high) / 2, np.abs(to_z) @ (high - low) / 2, in_z, allowance)


def _without_far_bumps(box: Box, negligible: float) -> tuple[Box, Floats]:
    """And for each bump that stays, a bound from below on its squared distance from the box."""
    squares = _least_squares(box)
    heights = np.exp(box.bumps.log_heights - squares / 2)
    kept = heights > negligible
    left_out = box.left_out + heights[~kept].sum()
    return Box(box.centre, box.halves, box.bumps[kept], left_out), squares[kept]


def _least_squares(box: Box) -> Floats:
    """For any x, Cauchy and Schwarz give q(a) ≥ (g·(a - y))² / q(x), where g = P (x - y).

    That is tight if x is the point of the box nearest to the bump, which a few sweeps approach.
    """
    precisions, centres = box.bumps.precisions, box.bumps.centres - box.centre
    nearest = centres.clip(-box.halves, box.halves)
    for axis in 2 * list(range(len(box.halves))):
        slopes = np.sum(precisions[:, axis] * (nearest - centres), axis=1)
        moved = nearest[:, axis] - slopes / precisions[:, axis, axis].clip(1e-300)
        nearest[:, axis] = moved.clip(-box.halves[axis], box.halves[axis])
    gradients = times(precisions, nearest - centres)
    squares = np.sum(gradients * (nearest - centres), axis=1)
    least = -np.sum(gradients * centres, axis=1) - np.abs(gradients) @ box.halves
    # No bound from below can exceed the value at x, unless by rounding.
    return np.minimum(least.clip(0) ** 2 / squares.clip(1e-300), squares.clip(0))


def _interpolation_errors(box: Box, squares: Floats) -> Floats:
    """By (axis, number of nodes), a bound on that axis's part of the error of interpolation.

    With m nodes on a half-side r, it is 2 (r / 2)ᵐ / m! times the largest m-th derivative. Each
    earlier axis then magnifies it by Lebesgue's constant.
    """
    bumps = box.bumps
    sharpness = np.sqrt(diagonal(bumps.precisions).clip(0)) * box.halves / 2
    sharpest = sharpness.max(axis=0).clip(1e-300)
    terms = np.exp(bumps.log_heights - squares / 4)[:, None]
    sums = []
    for _ in range(_NODES[-1]):
        terms = terms * (sharpness / sharpest)
        sums.append(terms.sum(axis=0))
    with np.errstate(over="ignore"):
        derivatives = np.array(sums)[_NODES - 1].T * sharpest[:, None] ** _NODES
    magnified = polynomials.lebesgue_constant(_NODES[-1]) ** np.arange(bumps.width)
    return 2 * _CRAMER * magnified[:, None] * derivatives / np.sqrt(special.factorial(_NODES))


def _rounding(box: Box, squares: Floats, counts: Indices) -> float:
    """A bound on what the rounding of the values on the grid does to their polynomial."""
    bumps = box.bumps
    distances = np.abs(bumps.centres - box.centre) + box.halves
    # The bump's own place, and the box's, were rounded too.
    places = distances + np.abs(bumps.centres) + np.abs(box.centre)
    largest = np.sum(times(np.abs(bumps.precisions), distances) * places, axis=1)
    shares = _ROUNDINGS * EPSILON * (np.abs(bumps.log_heights) + largest + np.sqrt(len(bumps)))
    magnified = np.prod([polynomials.lebesgue_constant(count) for count in counts])
    return float(magnified * np.exp(bumps.log_heights - squares / 2) @ shares)


def _on_grid(box: Box, counts: Indices) -> Floats:
    """The sum at Chebyshev's nodes. Measuring from the box's centre keeps terms from cancelling."""
    bumps = box.bumps
    local = Bumps(bumps.centres - box.centre, bumps.precisions, bumps.log_heights, bumps.weights)
    sides = [
        half * polynomials.nodes(count) for half, count in zip(box.halves, counts, strict=True)
    ]
    points = np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1)
    features = powers(points.reshape(-1, bumps.width))
    sums = np.zeros(len(features))
    for some in blocks(len(features), min(len(bumps), 500)):
        for run in blocks(len(bumps), len(sums[some])):
            sums[some] += exponentiate(features[some] @ local.coefficients[:, run]).sum(axis=1)
    return sums.reshape(points.shape[:-1])
