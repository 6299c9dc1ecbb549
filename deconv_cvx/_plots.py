"""Pictures of fits beside their data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from deconv_cvx._axes import clear_legend, label_density, new_axes, view
from deconv_cvx._checks.misfit import everywhere, ranks_of
from deconv_cvx._data.observations import Observations
from deconv_cvx._distribution.density import Density
from deconv_cvx._distribution.derived import Empirical, predicted
from deconv_cvx._model.selection import FAINT, SelectionFunction
from deconv_cvx._numerics.pooling import Pools
from deconv_cvx._tune.choice import Selection
from deconv_cvx._types import Axes, Floats, ignoring_underflow

_MOST_NAMED = 4
_MOST_DOTS = 5000


@ignoring_underflow
def plot_fit(
    density: Density,
    data: Observations,
    ax: Axes | None,
    band: Callable[[Floats], Any] | None = None,
    label: str = "",
) -> Axes:
    ax = ax or new_axes()
    seen = Empirical(data)
    ends = view(density.ppf)
    if _on_one_scale(data):
        low, high = view(seen.quantile)
        ends = min(ends[0], low), max(ends[1], high)
        _draw_observed(ax, density, data, seen, *ends)
    x = np.linspace(
        max(ends[0], data.measurement.limits[0]), min(ends[1], data.measurement.limits[1]), 600
    )
    x = np.union1d(x, density.ppf(np.linspace(0.01, 0.99, 300)).clip(x[0], x[-1]))
    if band:
        ax.fill_between(x, *band(x), color="C0", alpha=0.25, linewidth=0, label=label)
    ax.plot(x, density.pdf(x), color="C0", linewidth=2, label="deconvolved density")
    if data.truncation:
        _draw_unseen(ax, density, data, x)
    if density.point_masses:
        _draw_masses(ax, density)
    # A mass on the very end needs room for its marker.
    room = 0.02 * np.ptp(x) * np.isin(x[[0, -1]], list(density.point_masses))
    ax.set_xlim(x[0] - room[0], x[-1] + room[1])
    label_density(ax, data.quantity, data.unit)
    clear_legend(ax)
    return ax


def _draw_masses(ax: Axes, density: Density) -> None:
    """A share has no height as a density, so it is read from an axis of its own."""
    top, masses = ax.dataLim.y1, density.point_masses
    for k, (place, mass) in enumerate(masses.items()):
        label = f"{mass:.0%} exactly at {place:g}"
        if len(masses) > _MOST_NAMED:
            label = "" if k else f"{sum(masses.values()):.0%} in point masses"
        ax.plot([place, place], [0, mass * top], "o-", color="C3", markevery=[1], label=label)
    right = ax.secondary_yaxis("right", functions=(lambda y: y / top, lambda share: share * top))
    right.set_yticks(shares := np.linspace(0, 1, 5), [f"{share:.0%}" for share in shares])
    right.set_ylabel("share at a point mass", color="C3")
    right.tick_params(colors="C3")


def _on_one_scale(data: Observations) -> bool:
    """Whether the observations can be drawn beside the true values."""
    if (known := data.measurement.on_scale) is not None:
        return known
    y, x = np.where(np.isinf(data.low), data.top, data.low), data.outline.centres
    return bool(np.nanmedian(np.abs(x - y)) < np.ptp(np.nanquantile(x, [0.1, 0.9])) / 4)


def _draw_unseen(ax: Axes, density: Density, data: Observations, x: Floats) -> None:
    seen = SelectionFunction.of(data).at(density._pieces)
    recorded, heights = seen(x.clip(*density.support())), density.pdf(x)
    recorded = heights * recorded / seen.total(density._pieces)
    ax.plot(x, recorded, ":", color="C0", label="among those recorded")
    if (faint := (recorded < FAINT * recorded.max()) & (heights > 0)).any():
        style: Any = {"facecolor": "none", "edgecolor": "C0", "hatch": "///", "linewidth": 0}
        ax.fill_between(x, heights, where=faint, label="extrapolated", **style)


@ignoring_underflow
def plot_diagnostics(
    density: Density, data: Observations, selection: Selection | None, axes: Any
) -> Any:
    axes = new_axes(1, 3, figsize=(13, 4)) if axes is None else axes
    if len(axes) != 3:
        raise ValueError(f"axes has {len(axes)} entries; pass three, as from subplots(1, 3).")
    seen = Empirical(data)
    _draw_observed(axes[0], density, data, seen, *view(seen.quantile))
    rates = data.measurement.on_scale
    name = data.quantity if rates else data.name or "value"
    label_density(axes[0], f"observed {name}", data.unit if rates else data.unit_of_y)
    axes[0].set_title("Reconvolved fit")
    clear_legend(axes[0])
    _draw_residuals(axes[1], density, data)
    _draw_selection(axes[2], selection)
    return axes


def _draw_observed(
    ax: Axes, density: Density, data: Observations, seen: Empirical, low: float, high: float
) -> None:
    heights, edges = seen.histogram(low, high)
    label = "observed rates" if data.discrete and data.measurement.on_scale else "observations"
    if censored := seen.below + seen.above:
        label += (
            f" ({censored:.0%} censored, not drawn)"
            if censored > 0.005
            else " (a few censored, not drawn)"
        )
    ax.stairs(heights, edges, fill=True, color="0.85", label=label)
    if data.discrete:
        cuts = np.where(edges == seen.limits[0], -np.inf, edges)  # the first bin holds the zeros
        expected = np.diff(_cdf(density, data, cuts)) / np.diff(edges)
        ax.stairs(
            expected, edges, baseline=None, linestyle="--", color="C1", label="fit plus noise"
        )
        return
    y = np.union1d(np.linspace(low, high, 200), seen.quantile(np.linspace(0.02, 0.98, 100)))
    y = y[(y >= low) & (y <= high)]
    ax.plot(
        y,
        predicted(density._pieces, data, y, cumulative=False),
        "--",
        color="C1",
        label="fit plus noise",
    )


def _cdf(density: Density, data: Observations, x: Floats) -> Floats:
    return predicted(density._pieces, data, x, cumulative=True, divided=True)


def _draw_residuals(ax: Axes, density: Density, data: Observations) -> None:
    """The places of counts and intervals are ranges, so their quantiles are smooth too."""
    rows, places = everywhere(density, data)
    weights, parts = data.counts[rows], {"": np.arange(len(rows))}
    for name, values in list(data.traits.items())[:1]:
        third = (3 * ranks_of(values[rows], weights)).astype(int).clip(0, 2)
        parts = {}
        for some in filter(len, (np.flatnonzero((third == k) & (weights > 0)) for k in range(3))):
            parts[f"{name} {values[rows[some]].min():.3g} to {values[rows[some]].max():.3g}"] = some
    scores = np.linspace(-6, 6, 2401)
    ax.axline((0, 0), slope=1, color="0.6", linewidth=1)
    for label, some in parts.items():
        count = int(np.clip(weights[some].sum(), 10, 200))
        shares = (np.arange(count) + 0.5) / count
        seen = places[some].cdf(weights[some], special.ndtr(scores))
        ax.plot(special.ndtri(shares), np.interp(shares, seen, scores), ".", label=label)
    if len(parts) > 1:
        ax.legend(frameon=False, fontsize="small", loc="upper left")
    ax.set(xlabel="normal quantile", ylabel="quantile of the residuals", title="QQ plot")


def _draw_selection(ax: Axes, selection: Selection | None) -> None:
    from matplotlib import ticker

    ax.set(title="Choice of λ")
    if selection is None:
        ax.text(0.5, 0.5, "λ was given", ha="center", va="center", transform=ax.transAxes)
        ax.set_axis_off()
        return
    ax.semilogx(selection.lams, selection.scores - selection.scores.min(), "o-", color="C0")
    # Over a short range matplotlib labels the minor ticks too, and they overprint.
    decades = np.log10(selection.lams[-1] / selection.lams[0])
    ax.xaxis.set_major_locator(
        ticker.LogLocator(subs=(1,) if decades > 2.1 else (1, 3), numticks=6)
    )
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    ax.axvline(selection.lam, color="C1", linestyle="--")
    ax.set(xlabel="λ", ylabel="score above its minimum", title=f"Choice of λ: {selection.lam:.3g}")


def plot_trend(
    ax: Axes | None, names: tuple[str, str], dots: Floats, x: Floats, curves: Floats, note: str
) -> Axes:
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


def plot_regression(
    ax: Axes | None,
    names: tuple[str, str],
    rows: Floats,
    grouped: bool,
    x: Floats,
    curves: tuple[Floats, ...],
    labels: tuple[str, str],
) -> Axes:
    """`rows` are y, the outcome and the weight. `curves` are ours, its band, and the naive one."""
    ax = ax or new_axes()
    (mean, low, high, naive), rows = curves, rows[:, np.isfinite(rows[0])]
    y, outcome, weights = rows[:, np.argsort(rows[0])]
    if grouped:  # as outcomes of 0 and 1 show nothing by themselves
        pools = Pools.strata(int(np.clip(weights.sum() ** 0.5 / 2, 4, 20)), weights)
        ax.plot(pools.means(y), pools.means(outcome), "o", color="0.6", label="observed shares")
    else:
        step = len(y) // _MOST_DOTS + 1
        ax.plot(y[::step], outcome[::step], ".", color="0.75", ms=3, label="observed")
    ax.plot(x, naive, "--", color="C1", zorder=4, label="naive")
    ax.plot(x, mean, color="C0", linewidth=2, zorder=4, label=labels[0])
    ax.fill_between(x, low, high, color="C0", alpha=0.3, lw=0, zorder=3, label=labels[1])
    ends = (view(partial(np.quantile, each)) for each in (y, outcome))
    ax.set(xlabel=names[0], ylabel=names[1], xlim=next(ends), ylim=next(ends))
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
