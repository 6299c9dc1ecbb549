"""Pictures of fits beside their data."""

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from deconv_cvx._axes import (
    Canvas,
    DrawnBand,
    clear_legend,
    label_density,
    make_logarithmic,
    new_axes,
    view,
)
from deconv_cvx._checks.misfit import everywhere, ranks_of
from deconv_cvx._data.observations import Observations
from deconv_cvx._distribution.density import Density
from deconv_cvx._distribution.derived import Empirical, predicted
from deconv_cvx._model.selection import FAINT, SelectionFunction
from deconv_cvx._numerics.pooling import Pools
from deconv_cvx._numerics.sums import even_shares
from deconv_cvx._tune.choice import LamSelection
from deconv_cvx._types import Axes, Floats, ignoring_underflow

_MOST_DOTS = 5000


@ignoring_underflow
def plot_fit(
    density: Density,
    data: Observations | None,
    canvas: Canvas,
    band: DrawnBand | None = None,
) -> Axes:
    if data is None:
        return canvas.with_density(density, "value", density._unit, None, band)
    ends = canvas.view(density.ppf, density.cdf(0.0))
    if on_one_scale(data):
        seen = Empirical(data)
        low, high = canvas.view(seen.quantile, seen.cdf(0.0))
        ends = np.array([min(ends[0], low), max(ends[1], high)])
        _draw_observed(canvas, density, data, seen, *ends)
    x = canvas.points_for(density, ends.clip(*data.measurement.limits))
    if data.truncation:
        _draw_unseen(canvas, density, data, x)
    return canvas.with_density(density, data.quantity, data.unit, x, band)


def on_one_scale(data: Observations) -> bool:
    """Whether the observations can be drawn beside the true values."""
    if data.measurement.on_scale is not None:
        return data.measurement.on_scale
    y = np.where(np.isinf(data.low), data.top, data.low)
    x = data.outline.centres
    spread = np.ptp(np.nanquantile(x, [0.1, 0.9]))
    return bool(np.nanmedian(np.abs(x - y)) < spread / 4)


def _draw_unseen(canvas: Canvas, density: Density, data: Observations, x: Floats) -> None:
    seen = SelectionFunction.of(data).at(density._pieces)
    probabilities = seen(x.clip(*density.support()))
    heights = density.pdf(x)
    recorded = heights * probabilities / seen.total(density._pieces)
    ax, stretch, color = canvas.ax, canvas.stretch(x), canvas.color
    if not canvas.shared:
        ax.plot(x, recorded * stretch, ":", color=color, label="among those recorded")
    faint = (probabilities < FAINT * probabilities.max()) & (heights > 0)
    if faint.any():
        style: Any = {"facecolor": "none", "edgecolor": color, "hatch": "///", "linewidth": 0}
        ax.fill_between(x, heights * stretch, where=faint, label="extrapolated", **style)


@ignoring_underflow
def plot_diagnostics(
    density: Density, data: Observations, selection: LamSelection | None, axes: Any
) -> Any:
    if axes is None:
        axes = new_axes(1, 3, figsize=(13, 4))
    if len(axes) != 3:
        raise ValueError(f"axes has {len(axes)} entries; pass three, as from subplots(1, 3).")
    seen = Empirical(data)
    _draw_observed(Canvas.of(axes[0], False, None, None), density, data, seen, *view(seen.quantile))
    rates = data.measurement.on_scale
    name = data.quantity if rates else data.name or "value"
    label_density(axes[0], f"observed {name}", data.unit if rates else data.unit_of_y)
    axes[0].set_title("Reconvolved fit")
    clear_legend(axes[0])
    _draw_residuals(axes[1], density, data)
    _draw_selection(axes[2], selection)
    return axes


def _draw_observed(
    canvas: Canvas, density: Density, data: Observations, seen: Empirical, low: float, high: float
) -> None:
    ax = canvas.ax
    heights, edges = seen.histogram(low, high, canvas.log)
    if canvas.shared:
        ax.stairs(heights, edges, fill=True, color=canvas.color, alpha=0.12)
        return
    label = "observed rates" if data.discrete and data.measurement.on_scale else "observations"
    for share, why in (
        (seen.below + seen.above, "censored"),
        (canvas.log * seen.cdf(0.0), "not above 0"),
    ):
        if share:
            amount = f"{share:.0%}" if share > 0.005 else "a few"
            label += f" ({amount} {why}, not drawn)"
    ax.stairs(heights, edges, fill=True, color="0.85", label=label)
    style: Any = {"linestyle": "--", "color": "C1", "label": "fit plus noise"}
    if data.discrete:
        cuts = np.where(edges == seen.limits[0], -np.inf, edges)  # the first bin holds the zeros
        widths = np.diff(np.log10(edges) if canvas.log else edges)
        ax.stairs(np.diff(_cdf(density, data, cuts)) / widths, edges, baseline=None, **style)
        return
    where_dense = seen.quantile(np.linspace(0.02, 0.98, 100))
    y = np.union1d(canvas.grid(low, high, 200), where_dense)
    y = y[(y >= low) & (y <= high)]
    ax.plot(y, predicted(density._pieces, data, y, cumulative=False) * canvas.stretch(y), **style)


def _cdf(density: Density, data: Observations, x: Floats) -> Floats:
    return predicted(density._pieces, data, x, cumulative=True, divided=True)


def _draw_residuals(ax: Axes, density: Density, data: Observations) -> None:
    """The places of counts and intervals are ranges, so their quantiles are smooth too."""
    rows, places = everywhere(density, data)
    weights = data.counts[rows]
    parts = {"": np.arange(len(rows))}
    for name, values in list(data.traits.items())[:1]:
        third = (3 * ranks_of(values[rows], weights)).astype(int).clip(0, 2)
        parts = {}
        for some in filter(len, (np.flatnonzero((third == k) & (weights > 0)) for k in range(3))):
            parts[f"{name} {values[rows[some]].min():.3g} to {values[rows[some]].max():.3g}"] = some
    scores = np.linspace(-6, 6, 2401)
    ax.axline((0, 0), slope=1, color="0.6", linewidth=1)
    for label, some in parts.items():
        count = int(np.clip(weights[some].sum(), 10, 200))
        shares = even_shares(count)
        seen = places[some].cdf(weights[some], special.ndtr(scores))
        ax.plot(special.ndtri(shares), np.interp(shares, seen, scores), ".", label=label)
    if len(parts) > 1:
        ax.legend(frameon=False, fontsize="small", loc="upper left")
    ax.set(xlabel="normal quantile", ylabel="quantile of the residuals", title="QQ plot")


def _draw_selection(ax: Axes, selection: LamSelection | None) -> None:
    ax.set(title="Choice of λ")
    if selection is None:
        ax.text(0.5, 0.5, "λ was given", ha="center", va="center", transform=ax.transAxes)
        ax.set_axis_off()
        return
    ax.semilogx(selection.lams, selection.scores - selection.scores.min(), "o-", color="C0")
    make_logarithmic(ax)
    ax.axvline(selection.lam, color="C1", linestyle="--")
    ax.set(xlabel="λ", ylabel="score above its minimum", title=f"Choice of λ: {selection.lam:.3g}")


def plot_trend(
    canvas: Canvas, names: tuple[str, str], dots: Floats, x: Floats, curves: Floats, note: str
) -> Axes:
    """`curves` are the 5%, 50% and 95% points of the true values at each x."""
    ax = canvas.ax
    dots = dots[:, np.isfinite(dots).all(axis=0)]
    _draw_dots(canvas, *dots)
    _draw_band(canvas, x, curves[0], curves[2], "90% of true values")
    canvas.curve(x, curves[1], canvas.label or f"their median{note}")
    ends = canvas.view(partial(np.quantile, dots[1]), np.mean(dots[1] <= 0) + 1 / dots[1].size)
    ends = np.r_[ends, canvas.drawable(curves), ax.get_ylim() * bool(canvas.earlier)]
    ax.set(xlabel=names[0], ylabel=names[1], ylim=(ends.min(), ends.max()))
    if canvas.log:
        make_logarithmic(ax, "y")
    ax.legend(fontsize="small", markerscale=3)
    return ax


def _draw_dots(canvas: Canvas, x: Floats, y: Floats) -> None:
    style: Any = {"color": canvas.color, "alpha": 0.25} if canvas.shared else {"color": "0.72"}
    step = len(x) // _MOST_DOTS + 1
    canvas.ax.plot(x[::step], y[::step], ".", ms=3, label=canvas.if_alone("observed"), **style)


def _draw_band(canvas: Canvas, x: Floats, low: Floats, high: Floats, label: str) -> None:
    label = canvas.if_alone(label)
    canvas.ax.fill_between(x, low, high, color=canvas.color, alpha=0.3, lw=0, zorder=3, label=label)


def plot_regression(
    canvas: Canvas,
    names: tuple[str, str],
    rows: Floats,
    grouped: bool,
    x: Floats,
    curves: tuple[Floats, ...],
    labels: tuple[str, str],
) -> Axes:
    """`rows` are y, the outcome and the weight. `curves` are ours, its band, and the naive one."""
    ax = canvas.ax
    mean, low, high, naive = curves
    rows = rows[:, np.isfinite(rows[0])]
    y, outcome, weights = rows[:, np.argsort(rows[0])]
    label, color = (f"{canvas.label}, ", canvas.color) if canvas.shared else ("", None)
    if grouped:  # as outcomes of 0 and 1 show nothing by themselves
        count = np.clip(weights.sum() ** 0.5 / 2, 4, 20)
        pools = Pools.strata(int(count), weights)
        means = pools.means(y), pools.means(outcome)
        ax.plot(*means, "o", color=color or "0.6", label=f"{label}observed shares")
    else:
        _draw_dots(canvas, y, outcome)
    ax.plot(x, naive, "--", color=color or "C1", zorder=4, label=f"{label}naive")
    canvas.curve(x, mean, canvas.label or labels[0])
    _draw_band(canvas, x, low, high, labels[1])
    ax.set(xlabel=names[0], ylabel=names[1])
    if not canvas.shared:
        ax.set_xlim(*canvas.view(partial(np.quantile, y), np.mean(y <= 0) + 1 / len(y)))
    if canvas.log:
        make_logarithmic(ax)
    if not (canvas.shared or grouped):
        ax.set_ylim(view(partial(np.quantile, outcome)))
    ax.legend(fontsize="small", markerscale=1 if grouped else 3)
    return ax


def draw_points(ax: Axes, density: Density, points: Floats, forces: dict[str, Floats]) -> None:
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
