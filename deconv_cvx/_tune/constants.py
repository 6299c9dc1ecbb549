"""The tuned constants of lam="auto", which stand here and nowhere else.

`examples/benchmarks/tune_selection.py` found them, by minimising the integrated squared error
on random mixtures. None of the paper's seven truths or the Marron-Wand densities took part.
"""

from dataclasses import dataclass

import numpy as np

from deconv_cvx._types import Floats


@dataclass(frozen=True)
class Constants:
    """With g = log₁₀(λ / spread⁵) and size = log₁₀(n / 100), the score of g is

        held-out loss + charge · spread · ∫ var f + pull · (g - centre)².

    The score's minimum is too smooth, the more so the wider the noise, and `shift` corrects it.
    """

    log_charge: float = 2.6
    pull: float = 0.86
    centre_at_100: float = 2.0
    centre_per_size: float = 0.5
    shift_at_100: float = -0.72
    shift_per_size: float = 0.2
    shift_per_noise: float = -0.81

    def centre(self, count: Floats | float) -> Floats | float:
        return self.centre_at_100 + self.centre_per_size * np.log10(count / 100)

    def score(self, g: Floats | float, count: Floats | float, loss: Floats | float, variance: Floats | float) -> Floats | float:
        return loss + 10**self.log_charge * variance + self.pull * (g - self.centre(count)) ** 2

    def shift(self, count: Floats | float, noise_share: Floats | float) -> Floats | float:
        """`noise_share` is the noise's width over the data's spread."""
        size, share = np.log10(count / 100), np.minimum(noise_share, 1)
        return self.shift_at_100 + self.shift_per_size * size + self.shift_per_noise * share
