"""A density above its constraint points, and the force on each."""

from typing import TYPE_CHECKING

import numpy as np

from deconv_cvx._distribution.density import Density
from deconv_cvx._plots.axes import clear_legend
from deconv_cvx._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_points(ax: "Axes", density: Density, points: Floats, forces: dict[str, Floats]) -> None:
    """`forces` are multipliers by name, with zeros where they do not bind."""
    x = np.union1d(np.linspace(*density.support(), 1000), density.spline.t)
    values = density.pdf(x)
    ax.plot(x, values, color="C0")
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.set_ylabel("density")
    if len(points):
        ax.plot(points, np.zeros(len(points)), "|", color="0.4")
    for place, mass in density.point_masses.items():
        ax.axvline(place, color="0.4", linestyle=":", label=f"{mass:.0%} exactly at {place:g}")
    for (name, sizes), colour in zip(forces.items(), ("C3", "C2"), strict=True):
        if sizes.any():
            depths = -0.5 * values.max() * sizes[sizes > 0] / sizes.max()
            label = f"{name}, up to {sizes.max():.3g}"
            ax.vlines(points[sizes > 0], depths, 0, color=colour, label=label)
    if ax.get_legend_handles_labels()[0]:
        clear_legend(ax)
