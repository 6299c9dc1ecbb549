"""How a standardised value u becomes a true value x: link(x) = location + scale · u."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import special

from deconv_cvx._data.observations import Observations
from deconv_cvx._input.arguments import Function
from deconv_cvx._kernels.counts import BinomialKernel, CountKernel, PoissonKernel
from deconv_cvx._noise.additive import ErrorGroup
from deconv_cvx._noise.conditional import ConditionalGroup, breaks_for
from deconv_cvx._noise.counts import CountGroup
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats

# Rates that differ by less are one, as their density would overflow.
_NARROWEST = 1e-30

Name = Literal["identity", "log", "logit"]


@stored("Link")
class Link:
    """`location` and `scale` have an entry for each row, or broadcast with the values."""

    name: Name
    location: Floats
    scale: Floats

    def __getitem__(self, index: Any) -> "Link":
        return Link(self.name, self.location[index], self.scale[index])

    def true(self, u: Floats | float) -> Floats:
        return unlinked(self.name, self.location + self.scale * u)

    @np.errstate(divide="ignore")
    def standard(self, x: Floats) -> Floats:
        if self.name != "identity":
            x = np.log(x.clip(0)) if self.name == "log" else special.logit(x.clip(0, 1))
        return (x - self.location) / self.scale

    def stretch(self, x: Floats) -> Floats:
        """du / dx, and zero where there are no true values."""
        slope = {"identity": np.ones_like(x), "log": x, "logit": x * (1 - x.clip(0, 1))}[self.name]
        return 1 / np.where(slope > 0, slope, np.inf) / self.scale

    def spanning(self, u: Floats) -> Floats:
        """Breaks that suit the true values of all the rows, at these standardised ones."""
        link = self[np.flatnonzero(~np.isnan(self.scale))]
        ends = link.location + link.scale * np.array([[u.min()], [u.max()]])
        # Even steps on the link's scale divide the tails.
        even = unlinked(self.name, np.linspace(ends.min(), ends.max(), 60))
        some = link[:: len(link.scale) // 1000 + 1].true(u[:, None])
        x = np.union1d(even, np.quantile(some, np.linspace(0, 1, 81)[1:-1]))
        return x[np.diff(x, prepend=-np.inf) > _NARROWEST * (self.name != "identity")]

    def applied(self, data: Observations) -> Observations:
        """The same rows, as observations of u."""
        location, scale = np.nan_to_num(self.location), np.nan_to_num(self.scale, nan=1)
        data = replace(data, table=None, unit=None, name=f"standardised {data.quantity}")
        group = data.groups[0]
        if isinstance(group, CountGroup):
            return self._of_counts(data, group, location, scale)
        groups = []
        for group in data.groups:
            assert isinstance(group, ErrorGroup)
            own = scale[group.index]
            groups.append(replace(group, loc=group.loc / own, scale=group.scale / own, slip=0.0))
        low, high = (None if y is None else (y - location) / scale for y in (data.low, data.high))
        assert low is not None
        return replace(data, low=low, high=high, groups=tuple(groups))

    def _of_counts(
        self, data: Observations, group: CountGroup, location: Floats, scale: Floats
    ) -> Observations:
        size = np.full(len(data), np.nan)
        size[group.index] = group.size
        weights = data.counts * (size > 0)  # rows of no trials say nothing
        if not group.bounded:  # with no exposure at all, the prior's far tail would rule the mean
            size[size == 0] = 1e-3 * np.min(size[size > 0], initial=1)
        values = {"size": size, "location": location, "scale": scale}
        values = {name: each[group.index] for name, each in values.items()}
        breaks = breaks_for(np.array([-3.0, 3]), 1, (-np.inf, np.inf))
        law = Function(LinkedLaw(self.name), "adjust's law")
        linked = LinkedGroup(law, values, True, group.rows, breaks)
        return replace(data, groups=(linked,), weights=weights)


def link_for(data: Observations) -> Name:
    group = data.groups[0]
    return ("logit" if group.bounded else "log") if isinstance(group, CountGroup) else "identity"


def unlinked(name: Name, eta: Floats) -> Floats:
    if name == "identity":
        return eta
    return np.exp(eta.clip(None, 200)) if name == "log" else special.expit(eta)


@stored("LinkedGroup")
class LinkedGroup(ConditionalGroup):
    @property
    def traits(self) -> dict[str, Floats | float]:
        return {"trials or exposure": self.values["size"]}


@stored("LinkedLaw", eq=True)
class LinkedLaw:
    """A count's law given u. Pickles would name a plain function by its module."""

    name: Name

    def __call__(self, x: Floats, size: Floats, location: Floats, scale: Floats) -> "_Count":
        return _Count(self.name, size, location + scale * x)


@dataclass(frozen=True, eq=False)
class _Count:
    """What a table asks of a distribution. scipy's would round a rate near 1, and be slower."""

    name: Name
    size: Floats
    eta: Floats

    def logpmf(self, y: Floats) -> Floats:
        rows, x = self._rows(y, self.eta > 0)
        return np.where(y == np.floor(y), rows.log_kernel(x), -np.inf)

    def cdf(self, y: Floats) -> Floats:
        rows, x = self._rows(y.clip(0), False)
        return np.where(y < 0, 0, rows.cdf(x))

    def sf(self, y: Floats) -> Floats:
        rows, x = self._rows(y.clip(0), False)
        return np.where(y < 0, 1, rows.sf(x))

    def _rows(self, y: Floats, mirrored: Any) -> tuple[CountKernel, Floats]:
        if self.name == "log":
            return PoissonKernel(count=y, size=self.size, weight=y), unlinked("log", self.eta)
        count, eta = np.where(mirrored, [self.size - y, -self.eta], [y, self.eta])
        return BinomialKernel(count=count, size=self.size, weight=y), special.expit(eta)
