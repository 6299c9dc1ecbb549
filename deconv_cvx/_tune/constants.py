"""The tuned constants, which stand here and nowhere else.

`examples/benchmarks/tune_selection.py` found those of lam="auto", by minimising the integrated
squared error on random mixtures. None of the paper's seven truths or the Marron-Wand densities
is among those.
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


@dataclass(frozen=True)
class Weighting:
    """The constants of penalty="adaptive". `examples/benchmarks/tune_weighting.py` tests them.

    With g the blurred pilot and s its spread, ρ = (g² + (slope · s g')² + (bend · s² g'')²) to
    the power -p / 2. The derivatives keep the penalty light on a steep edge. On each side, p grows
    with the length of that tail, and with a share of any excess of the other.

    With d the decades from the uniform penalty's λ, the score of d is

        trust · held-out loss + pull · (d - centre)².
    """

    normal_power: float = 2.1
    power_per_size: float = 0.16
    power_per_tail: float = 5.0
    least_power: float = 1.0
    most_power: float = 2.5
    sharing: float = 0.4
    blur: float = 0.48
    freedom: float = 1.8
    slope: float = 0.65
    bend: float = 0.19

    pull: float = 3.0
    centre_at_100: float = 0.15
    centre_per_size: float = 0.15
    centre_per_signal: float = 1.5
    least_signal: float = 0.16

    def pull_at(self, count: float) -> float:
        """Past the sizes that were tuned on, the stiff tails' loss would drag λ down."""
        return self.pull * max(count / 1e4, 1) ** 0.5

    def power(self, tails: Any, count: float) -> Any:
        """The power on each side, from the lengths of the pilot's tails over a normal's."""
        heaviness = np.log(tails) + self.sharing * np.log(tails.max() / tails)
        power = self.normal_power + self.power_per_size * np.log10(min(count, 1e4) / 100)
        return np.clip(power + self.power_per_tail * heaviness, self.least_power, self.most_power)

    def centre(self, count: Any, signal_share: Any) -> Any:
        """`signal_share` is the share of the data's variance that is not the noise's."""
        signal = np.log10(np.minimum(signal_share + self.least_signal, 0.5) / 0.5)
        size = np.log10(np.minimum(count, 1e4) / 100)
        return self.centre_at_100 + self.centre_per_size * size + self.centre_per_signal * signal
