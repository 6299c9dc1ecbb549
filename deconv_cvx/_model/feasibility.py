"""Whether any density meets the side constraints, by a linear programme over narrow cells."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from deconv_cvx._model.domain import OUTWARD, Domain
from deconv_cvx._types import Floats

# In units of the data's width: the narrowest cell, and the reach of an infinite side.
_FINEST, _FURTHEST = 1e-3, 1e6
# So many cells run from the finest to the furthest on each side of a place.
_STEPS = 60
# Larger entries would defeat the programme's solver, so their columns are scaled down.
_LARGEST = 1e6
# A chosen end is moved out at most so many times, and three times as far each time.
_MOST_WIDENINGS = 12


def with_room(domain: Domain, given: Floats) -> Domain:
    """With any chosen end moved out, within the `given` limits, until the constraints have room.

    It refuses constraints that no density can meet.
    """
    if not domain.bounds:
        return domain
    limits = np.array(domain.limits)
    chosen = OUTWARD * (limits != given)
    for step in domain.width * 3.0 ** np.arange(_MOST_WIDENINGS):
        # A density that must touch a chosen end would be a spike there.
        inner = limits - chosen * min(step, np.ptp(limits) / 4)
        if is_feasible(_between(domain, inner)):
            return _between(domain, limits)
        if not chosen.any():
            break
        limits = (limits + 3 * step * chosen).clip(*given)
        chosen *= limits != given
    raise ValueError(_refusal(_between(domain, inner), given))


def _between(domain: Domain, limits: Floats) -> Domain:
    return replace(domain, limits=(float(limits[0]), float(limits[1])))


def is_feasible(domain: Domain) -> bool:
    sides = domain.sides
    if not len(sides):
        return True
    columns = np.hstack([_of_uniforms(domain), sides.at(np.array(domain.points))])
    scales = np.maximum(np.abs(columns).max(axis=0) / _LARGEST, 1)
    rows = np.vstack([columns, np.ones(len(scales))]) / scales
    least = np.append(np.where(sides.equal, 0, -np.inf), 1)
    most = np.append(np.zeros(len(sides)), 1)
    found = optimize.milp(np.zeros(len(scales)), constraints=(rows, least, most))
    return bool(found.success)


def _of_uniforms(domain: Domain) -> Floats:
    """Each ∫ g f, for f uniform on each cell; or under a shape, from the mode to each edge."""
    edges = _edges(domain)
    integrals = np.hstack([each[:, 0] for _, each in domain.sides.moments(edges, 0)])
    if domain.mode is None:
        return integrals / np.diff(edges)
    peak = edges.searchsorted(domain.mode)
    before = integrals[:, :peak][:, ::-1].cumsum(axis=1)
    after = integrals[:, peak:].cumsum(axis=1)
    ends = np.append(edges[:peak][::-1], edges[peak + 1 :])
    return np.hstack([before, after]) / np.abs(ends - domain.mode)


def _edges(domain: Domain) -> Floats:
    """They are finest where a constraint could squeeze the density."""
    ends = np.clip(domain.limits, *(domain.centre + _FURTHEST * domain.width * OUTWARD))
    means = [end for each in domain.bounds if each.power == 1 for end in (each.low, each.high)]
    foci = np.r_[ends, domain.centre, means, [] if domain.mode is None else domain.mode]
    steps = np.geomspace(_FINEST * domain.width, np.ptp(ends), _STEPS)
    around = np.add.outer(foci[np.isfinite(foci)], np.r_[-steps, 0, steps])
    beside = np.add.outer(domain.named, _FINEST * domain.width * np.array([-1, 0, 1]))
    return np.unique(np.append(around, beside).clip(*ends))


def _refusal(domain: Domain, given: Floats) -> str:
    """It names a smallest set of constraints that conflict, by dropping each that is not needed."""
    for owner in range(len(domain.subject_to)):
        without = replace(domain, bounds=tuple(b for b in domain.bounds if b.owner != owner))
        if not is_feasible(without):
            domain = without
    owners = dict.fromkeys(bound.owner for bound in domain.bounds)
    names = " and ".join(repr(domain.subject_to[k]) for k in owners)
    where = f" on the support ({given[0]:.6g}, {given[1]:.6g})" * bool(np.isfinite(given).any())
    where += f" with its mode at {domain.mode:.6g}" if domain.mode is not None else ""
    advice = (
        "A moment is about zero, so the second is the variance plus the squared mean"
        if any(bound.power > 1 for bound in domain.bounds)
        else "Check the units, and that a cdf can only rise"
    )
    return (
        f"subject_to cannot be met: no density{where} has {names}{' together' * (len(owners) > 1)}"
        f". {advice}; then loosen or drop one."
    )
