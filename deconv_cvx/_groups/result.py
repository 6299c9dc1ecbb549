"""The result of `compare_groups`."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from deconv_cvx._api.fit import Fit
from deconv_cvx._axes import Canvas, new_axes
from deconv_cvx._data.clusters import size_in_words
from deconv_cvx._forest import axes_for, plot_forest
from deconv_cvx._groups.by_label import ByLabel
from deconv_cvx._groups.contrast import Contrast
from deconv_cvx._groups.variation import variation_of
from deconv_cvx._inference.draws import Draws, check_statistic
from deconv_cvx._input.arguments import generator, probability, whole_number
from deconv_cvx._input.columns import as_floats
from deconv_cvx._input.labels import Labels, label_text
from deconv_cvx._limits import MAX_DRAWS
from deconv_cvx._parallel import Map, mapper, progress_bar
from deconv_cvx._storage import stored
from deconv_cvx._tables import frame, html, text
from deconv_cvx._types import Axes, ignoring_underflow

_QUARTILES = {"q25": 0.25, "median": 0.5, "q75": 0.75}
# So many groups are printed, and so many have colours enough to be drawn together.
_MOST_SHOWN = 20
# The range of fewer draws than this is not even a 95% interval.
_LEAST_DRAWS = 39


def mean(distribution: Any) -> float:
    """The default statistic."""
    return float(distribution.mean())


@stored("Groups")
class Groups(ByLabel[Fit]):
    """Each group's `Fit` by its label, made by `compare_groups`. It is a read-only mapping.

    The labels are sorted, or in the order of a categorical's categories.
    """

    _labels: Labels
    _values: tuple[Fit, ...]

    def __repr__(self) -> str:
        table = text(list(self)[:_MOST_SHOWN], self._columns)
        return f"{self._heading}\n{table}" + "\n..." * (len(self) > _MOST_SHOWN)

    def _repr_html_(self) -> str:
        return html(self._heading, list(self)[:_MOST_SHOWN], self._columns)

    @property
    def _heading(self) -> str:
        certified = sum(fit.certificate.certified for fit in self._values)
        return f"Groups({len(self):,} fits, {certified:,} certified)"

    @property
    def _columns(self) -> dict[str, list[Any]]:
        rows: list[dict[str, Any]] = [
            size_in_words(fit._data) | {"mean": fit.mean(), "sd": fit.std()}
            for fit in self._values[:_MOST_SHOWN]
        ]
        return {name: [row[name] for row in rows] for name in rows[0]}

    def to_frame(
        self,
        confidence: float = 0.95,
        *,
        size: int = 400,
        rng: Any = None,
        workers: int | Map = 1,
        progress: bool = False,
    ) -> Any:
        """A pandas data frame of each group's size, mean, sd and quartiles, with intervals.

        The columns are `n`, and then `mean`, `sd`, `q25`, `median` and `q75`, each followed by its
        ends, as `mean_low` and `mean_high`. With clusters, it has `clusters` and `effective_n` too.

        Parameters
        ----------
        confidence : float
            That of the intervals.
        size, rng, workers, progress
            As for `Fit.draws`, which gives the intervals.
        """
        confidence, rows = probability(confidence, "confidence"), []
        for fit, draws in zip(self._values, self._draws(size, rng, workers, progress), strict=True):
            row = {"n": fit._data.stated_counts.sum()}
            if fit.clusters:
                row |= {"clusters": fit.clusters.count, "effective_n": fit.clusters.effective_rows}
            answers = {"mean": (fit.mean(), *draws.mean(confidence))}
            answers["sd"] = (fit.std(), *draws.std(confidence))
            shares = list(_QUARTILES.values())
            quartiles = zip(fit.ppf(shares), *draws.ppf(shares, confidence), strict=True)
            answers |= dict(zip(_QUARTILES, quartiles, strict=True))
            for name, (value, low, high) in answers.items():
                row |= {name: value, f"{name}_low": low, f"{name}_high": high}
            rows.append(row)
        return frame({name: [row[name] for row in rows] for name in rows[0]}, self._labels)

    @ignoring_underflow
    def contrast(
        self,
        statistic: Callable[[Any], float] = mean,
        *,
        reference: Any = None,
        size: int = 400,
        rng: Any = None,
        workers: int | Map = 1,
        progress: bool = False,
    ) -> Contrast:
        """Compare the groups in any one number that describes a distribution.

        It allows for what the groups share: an estimated noise, and any clusters.

        Parameters
        ----------
        statistic : callable
            A function of a distribution, such as ``lambda d: d.sf(140)``. The default is the mean.
        reference : optional
            The label of the group that the others are compared with. The default is the first.
        size, rng, workers, progress
            As for `Fit.draws`, for each group.

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> arm = np.repeat(["narrow", "wide"], 200)
        >>> y = np.random.default_rng(0).normal(0, np.where(arm == "wide", 2, 1))
        >>> groups = dc.compare_groups(y, scipy.stats.norm(scale=0.5), arm)
        >>> low, high = groups.contrast(lambda d: d.std(), size=100, rng=0)["wide"].interval()
        >>> 0.5 < low < high < 1.5
        True
        """
        check_statistic(statistic)
        size, rng = whole_number(size, "size", _LEAST_DRAWS, MAX_DRAWS), generator(rng)
        try:
            base = 0 if reference is None else self._position(reference)
        except (KeyError, TypeError):
            raise ValueError(
                f"reference is {reference!r}, which no group has; use one of {self._in_words}."
            ) from None
        number = partial(_one_number, statistic)
        values = np.array([number(fit) for fit in self._values])
        variation = variation_of(self._values, number, size, rng, workers, progress)
        return Contrast._of(self._labels, values, base, variation, rng)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        confidence: float = 0.95,
        log: bool = False,
        size: int = 400,
        rng: Any = None,
        workers: int | Map = 1,
        progress: bool = False,
    ) -> Axes:
        """Draw the densities with their pointwise bands on one pair of axes, and return those.

        It takes up to 20 groups. `ax` and `log` are as for `Fit.plot`, and the rest as for
        `to_frame`.
        """
        confidence = probability(confidence, "confidence")
        if len(self) > _MOST_SHOWN:
            raise ValueError(
                f"There are {len(self):,} groups, too many to tell apart on one pair of axes; draw "
                f"up to {_MOST_SHOWN}, each with groups[label].draws().plot(ax, label=label)."
            )
        ax = ax or new_axes()
        found = zip(self, self._draws(size, rng, workers, progress), strict=True)
        for k, (label, draws) in enumerate(found):
            color = _color(k, len(self))
            draws.plot(ax, confidence=confidence, log=log, label=label_text(label), color=color)
        return ax

    @ignoring_underflow
    def plot_forest(
        self,
        ax: Axes | None = None,
        *,
        confidence: float = 0.95,
        log: bool = False,
        size: int = 400,
        rng: Any = None,
        workers: int | Map = 1,
        progress: bool = False,
    ) -> Axes:
        """Draw each group's rows as `Posterior.plot` does, with its own pooled mean and range.

        It takes the options of `plot`, and returns the axes.
        """
        confidence, sections = probability(confidence, "confidence"), []
        for label, draws in zip(self, self._draws(size, rng, workers, progress), strict=True):
            rows = draws.posterior()
            section, pooled = rows._section(confidence), rows._pooled(confidence)
            sections.append(replace(section, title=label_text(label), pooled=pooled))
        canvas = Canvas.of(ax or axes_for(sections), log, None, None)
        return plot_forest(canvas, sections, None, rows._title, confidence)

    def _draws(self, size: int, rng: Any, workers: int | Map, progress: bool) -> Iterator[Draws]:
        size = whole_number(size, "size", 2, MAX_DRAWS)
        seeds = generator(rng).integers(2**63, size=len(self)).tolist()
        with (
            mapper(workers, partial(_draws_of, size)) as run,
            progress_bar(progress, "draws", len(self)) as tick,
        ):
            for draws in run(zip(self._values, seeds, strict=True)):
                tick()
                yield draws


def _draws_of(size: int, job: tuple[Fit, int]) -> Draws:
    fit, seed = job
    return fit.draws(size, rng=seed)


def _color(position: int, count: int) -> Any:
    """The axes' own next colour, unless those would repeat."""
    from matplotlib import colormaps

    return colormaps["tab20"](position) if count > 10 else None


def _one_number(statistic: Callable[[Any], Any], distribution: Any) -> float:
    value = as_floats(statistic(distribution), "statistic's value", flags=True)
    if value.size != 1:
        raise ValueError(
            f"statistic gives {value.size} values, but a contrast is of one; call it for each."
        )
    if not np.isfinite(value):
        raise ValueError(
            f"statistic is {value.item()} for a distribution that suits one of the groups, so no "
            "difference is defined; use one that is always finite, such as a quantile or a share."
        )
    return float(value.item())
