"""How far a fitted density is from the truth, by four measures."""

from typing import Any

import numpy as np
from scipy import signal
from shapes import Floats, Mixture


def modes(heights: Floats) -> int:
    """Local maxima with a prominence of 0.2% of the peak."""
    return len(signal.find_peaks(np.r_[0, heights, 0], prominence=0.002 * heights.max())[0])


class Yardstick:
    """The truth on a grid, and its posterior means for new observations `y`."""

    def __init__(self, truth: Mixture, noise: Any, rng: np.random.Generator) -> None:
        self.x = truth.grid()
        self.truth, self.widths = truth.pdf(self.x), np.gradient(self.x)
        self.y = truth.rvs(400, rng) + noise.rvs(400, rng)
        self.kernels = noise.pdf(self.y[:, None] - self.x) * self.widths + 1e-300
        self.means = self.posterior_means(self.truth)

    def posterior_means(self, prior: Floats) -> Floats:
        return self.kernels @ (prior * self.x) / (self.kernels @ prior)

    def errors(self, heights: Floats, means: Floats) -> list[float]:
        """The ISE, the squared Hellinger distance, the regret, and the surplus of modes."""
        return [
            self.widths @ (heights - self.truth) ** 2,
            1 - self.widths @ np.sqrt(heights * self.truth),
            np.nanmean((means - self.means) ** 2),
            modes(heights) - modes(self.truth),
        ]
