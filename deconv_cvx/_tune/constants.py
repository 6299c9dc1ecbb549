"""The tuned constants, which stand here and nowhere else.

`examples/benchmarks/tune_selection.py` found those of the uniform penalty, by minimising the
integrated squared error on random mixtures. None of the paper's seven truths or the Marron-Wand
densities is among those. `examples/benchmarks/tune_pilot.py` tests the pilot's on such truths.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Constants:
    """With g = log₁₀(λ / spread⁵) and size = log₁₀(n / 100), the score of g is

        trust · held-out loss + pull · (g - centre)².

    The likelihood barely sees the wiggles that the noise smooths away, so its minimum is flat
    and erratic. The pull moves the minimum to where the loss starts to climb, which is well
    determined but too smooth; `shift` then steps back. The methods also take arrays.
    """

    pull: float = 0.9
    centre_at_100: float = 3.33
    centre_per_size: float = 0.22
    shift_at_100: float = -1.0
    shift_per_size: float = 0.23
    shift_per_noise: float = -0.55
    log_rows_per_error: float = 2.03

    def score(self, g: Any, loss: Any, count: Any, rows_per_error: Any) -> Any:
        centre = self.centre_at_100 + self.centre_per_size * np.log10(count / 100)
        return self.trust(rows_per_error) * loss + self.pull * (g - centre) ** 2

    def trust(self, rows_per_error: Any) -> Any:
        """Against a much smaller error sample, a better likelihood mostly fits its flaws."""
        return 1 / (1 + rows_per_error / 10**self.log_rows_per_error)

    def shift(self, count: Any, noise_share: Any) -> Any:
        """`noise_share` is the noise's width over the data's spread."""
        size, share = np.log10(count / 100), np.minimum(noise_share, 1)
        return self.shift_at_100 + self.shift_per_size * size + self.shift_per_noise * share


class Steering:
    """The pilot's constants, the same for every kind of data. docs/method.md gives their parts."""

    # The prior. Its stiffness τ is in units of the spread, and each decade of it has this log odds.
    entropy = 1.2
    stiffest, odds = 0.7, 0.5
    body, tail, decay = 1.3, 3.2, 0.5
    # ρ = (g² + (slope · s g')² + (bend · s² g'')²) ** (-power / 2), for the pilot g of spread s.
    slope, bend = 0.65, 0.45
    powers = (0.9, 1.75, 2.6)
    # A fit's distance from the pilot is its relative ISE, plus these times the other measures.
    hellinger, regret, mean, variance, ripples = 0.2, 2.0, 0.2, 2.0, 0.2
