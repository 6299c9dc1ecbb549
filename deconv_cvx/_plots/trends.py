"""A picture of how the true values follow the precision."""

from typing import TYPE_CHECKING

import numpy as np

from deconv_cvx._plots.axes import new_axes
from deconv_cvx._plots.fits import view
from deconv_cvx._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS = 5000


def plot_trend(
    ax: "Axes | None", names: tuple[str, str], dots: Floats, x: Floats, curves: Floats, note: str
) -> "Axes":
    """`curves` are the 5%, 50% and 95% points of the true values at each x."""
    ax = ax or new_axes()
    dots = dots[:, np.isfinite(dots).all(axis=0)]
    ax.plot(*dots[:, :: dots.shape[1] // _MOST_DOTS + 1], ".", color="0.7", ms=3, label="observed")
    ax.fill_between(
        x, *curves[::2], color="C0", alpha=0.3, lw=0, zorder=3, label="90% of true values"
    )
    ax.plot(x, curves[1], color="C0", linewidth=2, zorder=4, label=f"their median{note}")
    low, high = view(lambda shares: np.quantile(dots[1], shares))
    ax.set(xlabel=names[0], ylabel=names[1], ylim=(min(low, curves.min()), max(high, curves.max())))
    ax.legend(fontsize="small", markerscale=3)
    return ax
