"""Pictures of a joint fit beside its data."""

from functools import partial
from typing import Any

import numpy as np

from deconv_cvx._axes import new_axes, view
from deconv_cvx._joint.bumps import exponentiate
from deconv_cvx._joint.matrices import inverse_root, square_root
from deconv_cvx._joint.mixture import Mixture
from deconv_cvx._joint.rows import Rows
from deconv_cvx._numerics.sums import even_shares, systematic_sample
from deconv_cvx._types import Axes, Floats

_MOST_DOTS, _ELLIPSES, _PIXELS = 3000, 6, 200
# The shares of the true values that the contours hold, from the outermost in.
_SHARES = np.array([0.95, 0.8, 0.5])
# With up to so many rows, the axes show them all.
_FEW_ROWS = 100


def plot_joint(fit: Mixture, rows: Rows, ax: Any) -> Any:
    rows, width = rows[rows.counted], rows.width
    limits = np.array([_limits(fit, rows, k) for k in range(width)])
    if width == 2:
        ax = new_axes() if ax is None else ax
        _draw_pair(ax, fit, rows, [0, 1], limits)
        ax.set(xlabel=fit._columns.title(0), ylabel=fit._columns.title(1))
        above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3}
        ax.legend(fontsize="small", frameon=False, handlelength=1, columnspacing=1, **above)
        return ax
    side = 1.5 + 1.5 * width
    axes = new_axes(width, width, figsize=(side, side)) if ax is None else np.asarray(ax)
    if axes.shape != (width, width):
        raise ValueError(
            f"ax has shape {axes.shape}, but {width} columns need a corner plot; pass the axes of "
            f"subplots({width}, {width})."
        )
    for (down, across), each in np.ndenumerate(axes):
        if across > down:
            each.set_axis_off()
        elif across == down:
            _draw_margin(each, fit, rows, down, limits[down])
        else:
            _draw_pair(each, fit, rows, [across, down], limits[[across, down]])
        each.set_xlabel(fit._columns.title(across))
        each.set_ylabel(fit._columns.title(down) if across < down else "")
        each.label_outer()
    axes[0, -1].legend(*axes[1, 0].get_legend_handles_labels(), fontsize="small", frameon=False)
    axes[0, -1].get_legend().set_in_layout(False)
    return axes


def _limits(fit: Mixture, rows: Rows, k: int) -> Floats:
    """On the standard scale, nearly all of a column's data and of its true values."""
    values = rows.values[rows.seen[:, k], k]
    offset, scale = fit._columns.offsets[k], fit._columns.scales[k]
    true = (fit.marginal(fit.columns[k]).ppf([0.001, 0.999]) - offset) / scale
    ends = [*view(partial(np.quantile, values)), *true.clip(-4, 4)]
    if len(values) <= _FEW_ROWS:
        ends += [values.min() - np.ptp(values) / 10, values.max() + np.ptp(values) / 10]
    return np.array([min(ends), max(ends)])


def _draw_margin(ax: Axes, fit: Mixture, rows: Rows, k: int, limits: Floats) -> None:
    rows, columns = rows[rows.seen[:, k]], fit._columns
    low, high = columns.offsets[k] + columns.scales[k] * limits
    values = columns.original(rows.values)[:, k]
    bins = int(np.clip(np.sqrt(len(rows)), 5, 40))
    shares, edges = np.histogram(values, bins, (low, high), weights=rows.weights / rows.count)
    ax.stairs(shares / np.diff(edges), edges, fill=True, color="0.85")
    margin, x = fit.marginal(fit.columns[k]), np.linspace(low, high, 2 * _PIXELS)
    ax.plot(x, margin.pdf(x), color="C0")
    for place, mass in margin.point_masses.items():
        ax.axvline(place, ymax=mass, color="C0")
    ax.set(xlim=(low, high), yticks=[])


def _draw_pair(ax: Axes, fit: Mixture, rows: Rows, pair: list[int], limits: Floats) -> None:
    offsets, scales = fit._columns.offsets[pair], fit._columns.scales[pair]
    _draw_rows(ax, rows[rows.seen[:, pair].all(axis=1)], pair, offsets, scales)
    sides = [np.linspace(low, high, _PIXELS) for low, high in limits]
    grid = np.stack(np.meshgrid(*sides), axis=-1)
    masses = _on_pixels(fit, pair, grid)
    falling = np.sort(masses, axis=None)[::-1]
    levels = np.unique(falling.take(falling.cumsum().searchsorted(_SHARES), mode="clip"))
    x, y = np.moveaxis(offsets + scales * grid, -1, 0)
    ax.contour(x, y, masses, levels, colors="C0", linewidths=np.linspace(0.8, 2, len(levels)))
    ax.plot([], [], color="C0", label="50%, 80% and 95% of true values")
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))


def _draw_rows(ax: Axes, rows: Rows, pair: list[int], offsets: Floats, scales: Floats) -> None:
    shown = rows[systematic_sample(len(rows), _MOST_DOTS / len(rows))]
    points = offsets + scales * shown.values[:, pair]
    label = "observations" if len(shown) == len(rows) else f"{len(shown):,} observations"
    size = np.clip(2000 / len(shown), 3, 18) * 2 / rows.width
    ax.scatter(points[:, 0], points[:, 1], size, color="0.6", linewidths=0, label=label)

    angles = np.linspace(0, 2 * np.pi, 60)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    ranks = np.unique((even_shares(_ELLIPSES) * len(shown)).astype(int))
    for drawn, k in enumerate(np.argsort(points[:, 0])[ranks]):
        root = square_root(shown.errors[k][pair][:, pair])
        x, y = np.transpose(points[k] + circle @ root * scales)
        ax.plot(x, y, color="C1", linewidth=0.9, label="" if drawn else "one standard error")


def _on_pixels(fit: Mixture, pair: list[int], grid: Floats) -> Floats:
    """The mass in each pixel. A blur of one pixel lets a fit on a line or a point be seen."""
    pixel = grid[1, 1] - grid[0, 0]
    widths = inverse_root(fit._kernel[np.ix_(pair, pair)] + np.diag(pixel**2))
    masses = np.zeros(grid.shape[:2])
    for place, mass in zip(fit._places[:, pair], fit._masses, strict=True):
        masses += mass * exponentiate(-np.sum(((grid - place) @ widths) ** 2, axis=-1) / 2)
    return masses * pixel.prod() * np.linalg.det(widths) / (2 * np.pi)
