"""Find the λ whose fit is nearest to the pilot.

If the truth varies about the pilot, a fit's expected squared error is its distance from the pilot
plus a constant. The fits are made on the pilot's cells, where each takes about a millisecond.
"""

from dataclasses import dataclass

import numpy as np

from deconv_cvx._model.domain import Domain
from deconv_cvx._model.penalty import Penalty
from deconv_cvx._model.selection import FAINT
from deconv_cvx._tune.cells import fit_on_cells, second_differences
from deconv_cvx._tune.pilot import Pilot, PilotConstants
from deconv_cvx._types import Floats

# The search moves by half-decades, at most this many from its start.
_MOST_MOVES = 14
# The score can level off: above, at a line between free ends, and below, at the cells' width.
# This much for each decade from the first λ stops the search there.
_PER_DECADE = 0.02
# ρ moves in steps of this factor, each of which costs a double knot.
_WEIGHT_STEP = 2.5
# ρ levels off at n³ times its least, since stiffer tails would run far beyond a few rows, and at
# most at the first ratio. It goes on to the second for the last rows, past which rounding in the
# far tails would swamp the certificate; and to the third only where several rows lie, as in a power
# law, whose knots are then far apart.
_RATIOS, _SEVERAL = (1e8, 1e12, 4e15), 10
# A step of ρ is placed to within this part of a cell.
_PARTS = 8
# Beyond so many spreads, posterior means count by their logarithm, or far rows would decide λ.
_LINEAR = 10
# Mass costs n less twice the penalty. As that nears zero it leaks into the tails, beyond the cells,
# so the score rises by the second number for each share of n past the first.
_LEAK, _PER_LEAK = 0.3, 10


@dataclass(frozen=True, eq=False)
class Match:
    """The best λ and its score, and the curve around it."""

    lam: float
    score: float
    lams: Floats
    scores: Floats


class Matching:
    """Each search starts from where the last one ended. Lengths are in the cells' spread."""

    def __init__(self, pilot: Pilot, domain: Domain) -> None:
        self.pilot, cells = pilot, pilot.cells
        self.A, self.c, self.h = cells.matrix, cells.weights, cells.widths / cells.spread
        g, count, z = pilot.masses, self.c.sum(), cells.z
        self.selection = pilot.selection
        # Beyond an end that is not free, two zeros clamp the density.
        low, high = 2 * ~(np.array(domain.free) & (cells.edges[[0, -1]] == domain.limits))
        before = z[0] - self.h[0] * np.r_[1, 0.5]
        after = z[-1] + self.h[-1] * np.r_[0.5, 1]
        padded = np.r_[before[:low], z, after[:high]]
        bends = second_differences(padded)[:, low : low + len(z)] / self.h
        bends *= np.sqrt((padded[2:] - padded[:-2]) / 2)[:, None]
        self.bends = np.pad(bends, ((0, 0), (0, len(domain.points))))
        self.cell_of_bend = (np.arange(len(bends)) + 1 - low).clip(0, len(z) - 1)

        self.x = np.append(z, (np.array(domain.points) - cells.centre) / cells.spread)
        self.x -= self.x @ (g * self.selection)
        self.asinh_x = _LINEAR * np.arcsinh(self.x / _LINEAR)
        self.means = self._posterior(g, self.asinh_x)
        self.posterior_variance = self.c @ (
            self._posterior(g, self.asinh_x**2) - self.means**2 + 0.05
        )
        # The rows' own, which leaves out the pilot's guess at values beyond them.
        self.variance = self.c @ self._posterior(g, self.x**2) / count

        start = cells.normalised(g + 0.1 / count / len(g))
        self.state = start, np.full(len(g), count / 30)
        self.level = self.first = np.nan

    def weighted(self, rho: Floats) -> Floats:
        """The matrix D with ∫ ρ f''² = ‖D p‖², for the weight ρ on each cell."""
        return self.bends * np.sqrt(rho[self.cell_of_bend, None] / self.pilot.cells.spread**5)

    def best(self, rho: Floats) -> Match:
        """For the weight ρ on each cell."""
        smooth = self.pilot.smooth
        typical = np.exp(smooth @ np.log(rho) / smooth.sum())
        weights = rho[self.cell_of_bend] / typical
        bends = self.bends * np.sqrt(weights)[:, None]
        curvature = 2 * bends.T @ bends
        if np.isnan(self.level):
            # At this λ the body of the pilot costs one unit of J, unless the cells are too wide.
            cost = (bends @ self.pilot.masses) ** 2 @ (weights < 30) + 1e-4
            least = self.c.sum() * self.h.min() ** 4 * (self.pilot.masses @ self.selection**2) ** 2
            self.level = self.first = np.log10(max(1 / cost, least))

        scores = dict[int, float]()
        states = dict[int, tuple[Floats, Floats]]()
        pending = [0, 1]
        while pending:  # walk downhill until the best has a neighbour on each side
            k = pending.pop(0)
            lam = 10 ** (self.level + k / 2)
            p, z = states.get(k + 1) or states.get(k - 1) or self.state
            p = self.pilot.cells.normalised(0.99 * p + 0.01 * self.pilot.masses)
            states[k] = fit_on_cells(self.pilot.cells, bends * lam**0.5, curvature * lam, p, z)
            scores[k] = self._distance(states[k][0]) + _PER_DECADE * abs(np.log10(lam) - self.first)
            penalty = lam * np.sum((bends @ states[k][0]) ** 2)
            scores[k] += _PER_LEAK * max(2 * penalty / self.c.sum() - _LEAK, 0)
            best = min(scores, key=scores.__getitem__)
            if not pending and abs(best) < _MOST_MOVES:
                pending = [near for near in (best - 1, best + 1) if near not in scores]

        moves, curve = np.array(sorted(scores.items())).T
        unit = self.pilot.cells.spread**5 / typical
        lams = unit * 10 ** (self.level + moves / 2)
        shift, score = _vertex(*(scores.get(best + k, np.nan) for k in (-1, 0, 1)))
        self.state = states[best]
        self.level = self.level + (best + shift) / 2
        return Match(float(unit * 10**self.level), score, lams, curve)

    def _distance(self, p: Floats) -> float:
        """The log distance of a fit from the pilot, as both are seen, with a penalty on ripples."""
        regret = (
            self.c @ (self._posterior(p, self.asinh_x) - self.means) ** 2 / self.posterior_variance
        )
        p = p * self.pilot.cells.selection(p)
        g = self.pilot.masses * self.selection
        smooth = self.pilot.smooth
        trace = 0.01 / self.c.sum()
        ours = p[: len(smooth)] / self.h
        theirs = smooth / self.h
        total = smooth.sum() * (self.h @ (ours - theirs) ** 2) / (self.h @ theirs**2)
        hellinger = np.sum((np.sqrt(p + trace) - np.sqrt(g + trace)) ** 2)
        total += PilotConstants.hellinger * 4 * hellinger
        total += PilotConstants.regret * regret
        total += PilotConstants.mean * (self.x @ p) ** 2 / self.variance
        total += PilotConstants.variance * max(np.log(self.x**2 @ p / self.variance), 0) ** 2
        ripples = max(_climb(ours) - _climb(theirs), 0)
        return float(np.log(total) + PilotConstants.ripples * ripples / (ripples + 0.003))

    def _posterior(self, p: Floats, values: Floats) -> Floats:
        return self.A @ (p * values) / (self.A @ p)


def _climb(heights: Floats) -> float:
    """The sum of the rises over the peak, which is 1 for a single mode."""
    return float(np.maximum(np.diff(heights, prepend=0), 0).sum() / heights.max())


def _vertex(before: float, least: float, after: float) -> tuple[float, float]:
    """The place and value of the minimum among three scores, by a parabola through their roots."""
    a, b, c = np.exp(np.array([before, least, after]) / 2)
    if not a + c > 2 * b:
        return 0.0, least
    shift = (a - c) / 2 / (a - 2 * b + c)
    root = b - (a - c) * shift / 4
    return float(shift), float(2 * np.log(max(root, 0.7 * b)))


def adaptive_penalty(pilot: Pilot, matching: Matching) -> tuple[Penalty, Match]:
    """The ρ, with a geometric mean of about 1 over the pilot, whose best fit is nearest to it."""
    x, g, s = pilot.cells.x, pilot.heights, pilot.spread
    slope = np.gradient(g, x)
    parts = g, PilotConstants.slope * s * slope, PilotConstants.bend * s**2 * np.gradient(slope, x)
    size = np.linalg.norm(np.array(parts) / g.max(), axis=0).clip(1e-100)
    # A guess at what is not seen must not make the rest stiff.
    recorded = pilot.selection[: len(x)]
    top = size[recorded >= FAINT * (pilot.smooth @ recorded) / pilot.smooth.sum()].max()
    depths = np.log(top / size).clip(0)
    count = max(pilot.cells.weights.sum(), 2)
    tails = np.minimum(np.array([1, _SEVERAL]) / count, 0.5)
    last, several = np.interp(pilot.quantile([tails, 1 - tails]), x, depths).max(axis=0)

    def tried(power: float) -> tuple[Floats, Match]:
        level = np.clip(power * last, *np.log([min(count**3, _RATIOS[0]), _RATIOS[1]]))
        logs = np.minimum(power * depths, np.clip(power * several, level, np.log(_RATIOS[2])))
        logs -= logs @ pilot.smooth / pilot.smooth.sum()
        return logs, matching.best(np.exp(logs))

    logs, match = min(map(tried, PilotConstants.powers), key=lambda each: each[1].score)
    fine = np.interp(np.arange(_PARTS * (len(x) - 1) + 1) / _PARTS, np.arange(len(x)), x)
    steps = np.floor((np.interp(fine, x, logs) - logs.min()) / np.log(_WEIGHT_STEP))
    changes = np.flatnonzero(np.diff(steps)) + 1
    weights = np.exp(logs.min()) * _WEIGHT_STEP ** (0.5 + steps[np.append(0, changes)])
    return Penalty(fine[changes], weights), match


def cell_weights(penalty: Penalty, pilot: Pilot) -> Floats:
    """ρ as each cell feels it: a density bends most where ρ is least, so the harmonic mean."""
    shares = (np.arange(2 * _PARTS)[:, None] + 0.5) / (2 * _PARTS)
    return 1 / np.mean(1 / penalty(pilot.cells.edges[:-1] + shares * pilot.cells.widths), axis=0)
