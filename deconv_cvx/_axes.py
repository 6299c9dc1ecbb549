"""Axes, their labels and their legends. matplotlib is imported only when a plot is drawn."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from deconv_cvx._input.units import Unit
from deconv_cvx._types import Axes, Floats

_MOST_NAMED = 4
# It marks the curve of each distribution on some axes.
_MARK = "deconv_cvx"
# With more than this share below zero, a logarithmic axis would mislead.
_NEGATIVE = 0.25
# This share of each tail may lie beyond the axes.
_UNDRAWN = 5e-4
_PADDING = 0.02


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
    per = "decade" if ax.get_xscale() == "log" else per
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


def make_logarithmic(ax: Axes, which: str = "x") -> None:
    """For the limits as they are. Over a short range matplotlib's own labels overprint."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    decades = np.ptp(np.log10(axis.get_view_interval()))
    steps: ticker.Locator
    if decades > 2.1:
        steps = ticker.LogLocator(subs=(1,), numticks=6)
    elif decades > 1.5:
        steps = ticker.LogLocator(subs=(1, 3), numticks=6)
    elif decades > 0.7:
        steps = ticker.LogLocator(subs=(1, 2, 5), numticks=6)
    else:
        steps = ticker.MaxNLocator(5)
    axis.set_major_locator(steps)
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def view(quantile: Callable[[Floats], Floats]) -> tuple[float, float]:
    """Nearly all of a distribution, but not the outliers that would squeeze the rest."""
    least, low, high, most = quantile(np.array([_UNDRAWN, 0.1, 0.9, 1 - _UNDRAWN]))
    reach = 2 * (high - low) or most - least
    least = max(least, low - reach)
    most = min(most, high + reach)
    return least - (most - least) / 20, most + (most - least) / 20


class DrawnBand(NamedTuple):
    """A function from points to the low and high `ends` of a density, and what those cover."""

    ends: Callable[[Floats], Any]
    label: str


@dataclass(frozen=True, eq=False)
class Canvas:
    """Where and how to draw one distribution. Axes that are `shared` get less of its detail."""

    ax: Axes
    log: bool
    label: str | None
    color: Any
    earlier: int

    @classmethod
    def of(cls, ax: Axes | None, log: bool, label: str | None, color: Any) -> Self:
        ax = ax or new_axes()
        earlier = sum(line.get_gid() == _MARK for line in ax.lines)
        if label is None and earlier:
            label = f"fit {earlier + 1}"
        label = None if label is None else titled(str(label), None)
        return cls(ax, log, label, f"C{earlier}" if color is None else color, earlier)

    @property
    def shared(self) -> bool:
        return self.label is not None

    def if_alone(self, label: str) -> str:
        """The label of a detail, which a shared legend has no room for."""
        return "" if self.shared else label

    def drawable(self, values: Floats) -> Floats:
        return values[np.isfinite(values) & ((values > 0) | (not self.log))]

    def curve(self, x: Floats, y: Any, label: str, **style: Any) -> None:
        style = {"color": self.color, "linewidth": 2, "zorder": 4} | style
        self.ax.plot(x, y, label=label, gid=_MARK, **style)

    def view(self, quantile: Callable[[Floats], Floats], hidden: float = 0.0) -> Floats:
        """As `view`. A logarithmic axis has no room for the `hidden` share at or below zero."""
        if not self.log:
            return np.array(view(quantile))
        least_drawn = hidden + (1 - hidden) * _UNDRAWN
        least, quartile = quantile(np.array([least_drawn, _NEGATIVE]))
        if not least > 0 or quartile < 0:
            raise ValueError("log=True needs positive values, but many here are not; drop it.")
        return np.exp(view(lambda q: np.log(quantile(hidden + (1 - hidden) * q))))

    def padded(self, low: float, high: float) -> tuple[float, float]:
        """With room for a marker on each end."""
        if self.log:
            return low / (high / low) ** _PADDING, high * (high / low) ** _PADDING
        return low - _PADDING * (high - low), high + _PADDING * (high - low)

    def grid(self, low: float, high: float, size: int) -> Floats:
        return np.geomspace(low, high, size) if self.log else np.linspace(low, high, size)

    def stretch(self, x: Floats) -> Floats | float:
        """What makes a density one per unit of the axis."""
        return x * np.log(10) if self.log else 1.0

    def points_for(self, density: Any, ends: Floats) -> Floats:
        return np.union1d(
            self.grid(ends[0], ends[1], 600), density.ppf(np.linspace(0.01, 0.99, 300)).clip(*ends)
        )

    def with_density(
        self,
        density: Any,
        name: str,
        unit: Unit | None,
        x: Floats | None = None,
        band: DrawnBand | None = None,
    ) -> Axes:
        """Its curve at x, with any `band` and point masses; and then the labels and the legend."""
        ax, hidden = self.ax, density.cdf(0.0)
        if x is None:
            shown = self.view(density.ppf, hidden)
            # If one point mass holds nearly everything, the quantiles span nothing.
            x = self.points_for(density, shown if np.ptp(shown) else self._around(density))
        if band:
            label = "" if self.earlier else band.label
            heights = np.array(band.ends(x)) * self.stretch(x)
            ax.fill_between(x, *heights, color=self.color, alpha=0.25, linewidth=0, label=label)
        label = self.label or "deconvolved density"
        if self.log and hidden > 0.005:
            label += f" ({hidden:.0%} not above 0)"
        self.curve(x, density.pdf(x) * self.stretch(x), label)
        self._draw_masses({a: m for a, m in density.point_masses.items() if a > 0 or not self.log})
        # A mass on the very end needs room for its marker.
        at_mass = np.isin(x[[0, -1]], list(density.point_masses)) & (not self.log)
        room = _PADDING * np.ptp(x) * at_mass
        ends = [x[0] - room[0], x[-1] + room[1], *ax.get_xlim() * bool(self.earlier)]
        ax.set_xlim(min(ends), max(ends))
        if self.log:
            make_logarithmic(ax)
        if not self.earlier:
            label_density(ax, name, unit)
        ax.set_autoscaley_on(True)
        clear_legend(ax)
        return ax

    def _around(self, density: Any) -> Floats:
        ends = np.array(density.support())
        return ends.clip(density.median() / 10) if self.log else ends

    def _draw_masses(self, masses: dict[float, float]) -> None:
        """A share has no height as a density, so it is read from its own axis, or the legend."""
        ax = self.ax
        top: Any = 1 if self.shared else ax.dataLim.y1
        style: Any = {"color": "C3"}
        if self.shared:
            style = {"color": self.color, "transform": ax.get_xaxis_transform(), "alpha": 0.7}
        for k, (place, mass) in enumerate(masses.items()):
            label = f"{mass:.0%} exactly at {place:g}"
            if len(masses) > _MOST_NAMED:
                label = "" if k else f"{sum(masses.values()):.0%} in point masses"
            ax.plot([place, place], [0, mass * top], "o-", markevery=[1], label=label, **style)
        if masses and not self.shared:
            right = ax.secondary_yaxis("right", functions=(lambda y: y / top, lambda s: s * top))
            shares = np.linspace(0, 1, 5)
            right.set_yticks(shares, [f"{share:.0%}" for share in shares])
            right.set_ylabel("share at a point mass", color="C3")
            right.tick_params(colors="C3")
