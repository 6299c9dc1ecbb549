"""What tabulation needs of a distribution, and a limit on the time that it may take."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from deconv_cvx._limits import MAX_TABULATION_SECONDS
from deconv_cvx._types import Floats

Curve = Callable[[Floats], Floats]
SAMPLE_INSTEAD = "pass ErrorSample(noise.rvs(100_000)) in its place"
# Even an easy table takes this many values of the pdf, and of the cdf.
_LEAST_VALUES = 3000


@dataclass(frozen=True)
class Curves:
    """`quantiles` are those of each part, for a mixture. A bare pdf has no others."""

    pdf: Curve
    support: tuple[float, float]
    cdf: Curve | None = None
    sf: Curve | None = None
    quantiles: tuple[Curve, ...] = ()

    def timed(self) -> "Curves":
        """The same curves, which refuse as soon as it is plain that they are too slow."""
        deadline = time.thread_time() + MAX_TABULATION_SECONDS
        pdf, cdf, sf = (
            curve and _before(deadline, name, curve)
            for name, curve in (("pdf", self.pdf), ("cdf", self.cdf), ("cdf", self.sf))
        )
        assert pdf
        low, high = self.support
        start = max(low, min(-1, high - 2))
        probe = start + min(high - start, 2) * np.linspace(0.1, 0.9, 8)
        for name, curve in ("pdf", pdf), ("cdf", cdf):
            # The quicker of two tries, as the first may pay for an import.
            if curve and all(_rate(curve, probe) > 1 / _LEAST_VALUES for _ in range(2)):
                raise _too_slow(name)
        return replace(self, pdf=pdf, cdf=cdf, sf=sf)


def _rate(curve: Curve, z: Floats) -> float:
    """The share of the time allowed that one value takes."""
    began = time.thread_time()
    curve(z)
    return (time.thread_time() - began) / len(z) / MAX_TABULATION_SECONDS


def _before(deadline: float, name: str, curve: Curve) -> Curve:
    def timed(z: Floats) -> Floats:
        values = np.empty(z.size)
        for start in range(0, z.size, 512):
            if time.thread_time() > deadline:
                raise _too_slow(name)
            values[start : start + 512] = _tolerantly(curve, z.ravel()[start : start + 512])
        return values.reshape(z.shape)

    return timed


def _tolerantly(curve: Curve, z: Floats) -> Floats:
    """NaN wherever scipy overflows, which would otherwise lose the other values too."""
    try:
        return curve(z)
    except OverflowError:
        if len(z) == 1:
            return np.full(1, np.nan)
        return np.concatenate([_tolerantly(curve, part) for part in np.array_split(z, 2)])


def _too_slow(name: str) -> ValueError:
    return ValueError(
        f"noise has a {name} that is too slow to tabulate within the limit of "
        f"{MAX_TABULATION_SECONDS} seconds; {SAMPLE_INSTEAD}."
    )
