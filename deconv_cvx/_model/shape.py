"""Shapes. Each says that the density rises up to a mode and falls after it."""

from dataclasses import dataclass

import numpy as np

from deconv_cvx._input.arrays import as_floats
from deconv_cvx._storage import stored


@stored("Unimodal")
@dataclass(frozen=True)
class Unimodal:
    """The density never falls before `mode`, and never rises after it.

    Parameters
    ----------
    mode : float, optional
        In the data's units. Without one it is searched for, and ``fit.shape.mode`` reports it.
        The search is not convex, so the certificate is for the mode that was found.
    """

    mode: float | None = None

    def __post_init__(self) -> None:
        if self.mode is not None:
            value = as_floats(self.mode, "mode")
            if value.ndim or not np.isfinite(value) or hasattr(self.mode, "to"):
                raise ValueError(
                    f"mode must be one plain, finite number in the data's units, not {self.mode}."
                )
            object.__setattr__(self, "mode", float(value))


@stored("Decreasing")
@dataclass(frozen=True)
class Decreasing:
    """The density never rises. It needs a finite lower end that is free."""


@stored("Increasing")
@dataclass(frozen=True)
class Increasing:
    """The density never falls. It needs a finite upper end that is free."""


Shape = Unimodal | Decreasing | Increasing


def mode_of(shape: object, limits: tuple[float, float], free: tuple[bool, bool]) -> float | None:
    """Where the shape puts the mode, if it says; or a refusal if no density can have it."""
    if shape is not None and not isinstance(shape, Shape):
        raise TypeError(
            f"shape must be an instance from deconv_cvx.shapes, such as Unimodal(), not {shape!r}."
        )
    if isinstance(shape, Decreasing | Increasing):
        mode: float | None = limits[isinstance(shape, Increasing)]
    else:
        mode = shape.mode if shape else None
    if mode is None:
        return None
    if not limits[0] <= mode <= limits[1]:
        raise ValueError(f"shape={shape} has its mode outside the support {limits}; move either.")
    for end, is_free, example in zip(limits, free, ("(0, np.inf)", "(-np.inf, 0)"), strict=True):
        if mode == end and not is_free:
            raise ValueError(
                f"shape={shape} is tallest at an end of the support, which must be finite and "
                f'free; pass boundary="free", with a support such as {example}.'
            )
    return mode
