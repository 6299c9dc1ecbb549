"""Axes, their labels and their legends. matplotlib is imported only when a plot is drawn."""

from collections.abc import Callable
from typing import Any

import numpy as np

from deconv_cvx._input.units import Unit
from deconv_cvx._types import Axes, Floats


def new_axes(rows: int = 1, columns: int = 1, **options: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib; run: pip install matplotlib") from error
    return pyplot.subplots(rows, columns, layout="constrained", **options)[1]


def titled(name: str, unit: Unit | None) -> str:
    """For an axis. A dollar sign would start matplotlib's mathematics."""
    text = f"{name} ({unit.name})" if unit and not unit.is_number else name
    return text.replace("$", r"\$")


def label_density(ax: Axes, name: str, unit: Unit | None) -> None:
    per = unit and not unit.is_number and (unit.name if unit.name.isalpha() else f"({unit.name})")
    ax.set(
        xlabel=titled(name, unit), ylabel=titled(f"density per {per}" if per else "density", None)
    )


def clear_legend(ax: Axes, framed: bool = False) -> None:
    """Put the legend in a top corner, and raise the axis until it is above all that is drawn."""
    legend = ax.legend(frameon=framed, fontsize="small", loc="upper right", handlelength=1.5)
    legend.set_in_layout(False)
    # As shares of the axes, with room to spare for a layout that later shrinks them.
    width, height = 1.3 * np.add(legend.get_window_extent().size, 8) / ax.get_window_extent().size
    ax.autoscale_view()
    paths = [(line.get_path(), line.get_transform()) for line in ax.lines]
    paths += [(patch.get_path(), patch.get_transform()) for patch in ax.patches]
    paths += [(path, c.get_transform()) for c in ax.collections for path in c.get_paths()]
    drawn = [
        (transform - ax.transAxes).transform(path.interpolated(4).vertices)
        for path, transform in paths
        if len(path)
    ]
    x, y = np.vstack(drawn).T
    left, right = (np.nanmax(y[side], initial=0) for side in (x < width, x > 1 - width))
    if left < right:
        legend.set_loc("upper left")
    stretch = min(left, right) / max(1 - height, 0.25)
    if stretch > 1:
        top = (ax.transAxes - ax.transData).transform([0, stretch])[1]
        ax.set_ylim(ax.get_ylim()[0], top)


def view(quantile: Callable[[Floats], Floats]) -> tuple[float, float]:
    """Nearly all of a distribution, but not the outliers that would squeeze the rest."""
    least, low, high, most = quantile(np.array([5e-4, 0.1, 0.9, 1 - 5e-4]))
    reach = 2 * (high - low) or most - least
    least, most = max(least, low - reach), min(most, high + reach)
    return least - (most - least) / 20, most + (most - least) / 20
