"""
Your own placement of constraints
=================================

Write a strategy for placing the non-negativity constraints, and compare it with others.
"""

import numpy as np
from scipy import signal
from scipy.interpolate import BSpline

import deconv_cvx as dc
from deconv_cvx.constraints import Adaptive, Exact, Grid


class EveryDip:
    """Start from ten even points, and add the bottom of each dip."""

    def initial(self, knots: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.linspace(knots[0], knots[-1], 12)[1:-1]

    def refine(self, spline: BSpline, points: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        x = np.linspace(spline.t[0], spline.t[-1], 5000)
        values = spline(x)
        bottoms = signal.find_peaks(-values, height=1e-7)[0]
        return x[bottoms]


y, noise = dc.study.Scenario("chisq", "normal", 0.5, 100).sample(rng=0)
result = dc.compare_placements(
    y, noise, lam=0.3, placements=[Grid(30), EveryDip(), Adaptive(), Exact()]
)
print(result)
result.plot()[0].figure.savefig("placements.png")
result.plot_violations().figure.savefig("violations.png")
