"""An added error: a sample of it, or one of scipy's distributions, classic or newer."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._input.arguments import omits_missing
from deconv_cvx._input.columns import (
    as_floats,
    first_unit,
    for_rows,
    read_column,
    refuse_missing,
    refuse_rows,
)
from deconv_cvx._input.labels import labels_of
from deconv_cvx._input.units import Unit, stretch_to
from deconv_cvx._kernels.additive import IntervalKernel, value_kernel
from deconv_cvx._kernels.base import Kernel
from deconv_cvx._kernels.laws import EXACT, Law
from deconv_cvx._kernels.tabulation import (
    Curve,
    Curves,
    atoms,
    histogram,
    lattice,
    smoothed,
    standard_normal,
    tabulate,
)
from deconv_cvx._limits import MAX_ERRORS, MAX_NOISE_SHAPES
from deconv_cvx._noise.base import ALIKE, Description, Group, Measurement, Noise
from deconv_cvx._numerics.pooling import Pools, bin_of, pick
from deconv_cvx._numerics.sums import EPSILON, difference
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, Mask, frozen, set_fields

# An error bar beyond this, or an infinite one, marks a row that says nothing. It is far past any
# spread that the data may have, and its square is finite.
VOID_SCALE = 1e60


@stored("ErrorSample")
class ErrorSample(Noise):
    """Noise known through a sample of pure errors, such as readings of a blank.

    The errors are used as they are: their mean is a bias, which the fit removes.

    Parameters
    ----------
    errors : array_like
        Draws from the error distribution. They are not standard errors.
    nan_policy : {"raise", "omit"}
        Whether missing errors are refused or left out.

    Examples
    --------
    >>> import deconv_cvx as dc
    >>> dc.ErrorSample([-0.4, 0.1, 0.3])
    ErrorSample(3 errors, mean 0, sd 0.294)
    """

    errors: Floats
    _unit: Unit | None = None

    def __init__(
        self, errors: ArrayLike, *, nan_policy: Literal["raise", "omit"] = "raise"
    ) -> None:
        column = read_column(errors, "errors", MAX_ERRORS)
        values, missing = column.values, np.isnan(column.values)
        if not omits_missing(nan_policy):
            refuse_missing(missing, "errors")
        refuse_rows(np.isinf(values), "errors", "is infinite", "correct or remove those rows")
        if missing.all():
            raise ValueError("errors is empty once missing values are omitted; pass some values.")
        set_fields(self, errors=frozen(values[~missing]), _unit=column.unit)

    def _described(self, y: Floats, unit: Unit | None, variances: Any) -> Description:
        errors = self.errors * stretch_to(unit, self._unit, "noise")
        return Description((sampled(errors, len(errors)),))

    def _true_unit(self, of_y: Unit | None) -> Unit | None:
        return of_y

    def __repr__(self) -> str:
        sd = self.errors.std()
        mean = self.errors.mean() if abs(self.errors.mean()) > 1e-12 * sd else 0
        return f"ErrorSample({len(self.errors):,} errors, mean {mean:.3g}, sd {sd:.3g})"


@stored("Group")
class ErrorGroup(Group):
    """Errors of `loc + scale * Z`, for one law of Z. Rounding may have moved `loc` by `slip`."""

    law: Law
    loc: Floats | float = 0.0
    scale: Floats | float = 1.0
    rows: Indices | None = None
    slip: float = 0.0
    columns = ("loc", "scale")
    most_distinct = 300
    measurement = Measurement(additive=True)

    @property
    def traits(self) -> dict[str, Floats | float]:
        return {"error bar": self.scale * self.law.width}

    @property
    def draws(self) -> int:
        return self.law.draws

    @property
    def void(self) -> Mask | bool:
        return np.asarray(self.scale) >= VOID_SCALE / 1e5  # a law's own width may have shrunk it

    def moved(
        self, loc: Floats | float, scale: Floats | float, rows: Indices | None = None
    ) -> ErrorGroup:
        """The noise `loc + scale * error`, for these rows."""
        offset = loc + scale * self.loc if self.loc else loc
        rounded = self.loc != 0 and (np.any(loc != 0) or np.any(scale != 1))
        slip = EPSILON * np.max(np.abs(offset) + np.abs(scale * self.loc)) if rounded else 0
        return ErrorGroup(self.law, offset, scale * self.scale, rows, float(slip))

    def block(self, low: Floats, high: Floats | None, weight: Floats, inside: Indices) -> Kernel:
        loc, scale = pick(self.loc, inside), pick(self.scale, inside)
        low, slip = difference(low, loc)
        if high is None:
            return value_kernel(self.law, low, scale, weight, slip + self.slip)
        high, other = difference(high, loc)
        # An interval that rounding closed is still an interval.
        high = np.maximum(high, np.nextafter(low, np.inf))
        slip = max(slip, other) + self.slip
        return IntervalKernel(
            law=self.law, low=low, high=high, scale=scale, weight=weight, slip=slip
        )

    def between(self, low: Floats, high: Floats, inside: Indices) -> Kernel:
        return self.block(low, high, np.ones(len(low)), inside)

    def _bins(self, keys: list[Floats], distinct: Pools) -> list[Any]:
        loc = keys[0]
        level = np.floor(np.log(keys[1]) / ALIKE)
        widths = np.maximum(np.exp(level * ALIKE), loc.std()) * 4 * ALIKE
        return [bin_of(loc, loc[0], widths), level]

    def _standing_for(self, rows: Indices, means: list[float]) -> Self:
        return replace(self, loc=means[0], scale=means[1])

    def with_density(self, rows: float) -> Self:
        """With a sample of errors smoothed, for use in so many rows. Any other law stays."""
        law: Any = self.law
        return replace(self, law=smoothed(law, rows)) if law.draws and law.width else self

    def resampled(self, rng: np.random.Generator) -> Self:
        return replace(self, law=self.law.resampled(rng))


def sampled(errors: Floats, draws: int) -> ErrorGroup:
    points, counts = np.unique(errors, return_counts=True)
    return ErrorGroup(*atoms(points, counts / len(errors), draws))


def as_noise(noise: Any) -> Noise:
    return noise if isinstance(noise, Noise) else Distribution(noise)


@dataclass(frozen=True, eq=False)
class Distribution(Noise):
    """Whatever else was passed as noise, which must be one of scipy's distributions."""

    given: Any

    @property
    def _labelled(self) -> dict[str, Any]:
        return {
            f"noise's {name}": labels_of(each) for name, each in _parameters(self.given).items()
        }

    def _described(self, y: Floats, unit: Unit | None, variances: Any) -> Description:
        return Description(_groups(self.given, ~np.isnan(y), unit), variances=variances)


def _parameters(noise: Any) -> dict[str, Any]:
    """A frozen distribution's arguments by name, in the containers that they came in."""
    if not hasattr(getattr(noise, "dist", None), "shapes"):
        return {}
    names = [*(noise.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, noise.args, strict=False)) | noise.kwds
    return {name: given[name] for name in names}


def _groups(noise: Any, wanted: Mask, unit: Unit | None) -> tuple[ErrorGroup, ...]:
    # Importing scipy.stats takes a second, which a caller with an error sample need not pay.
    from scipy import stats

    if isinstance(noise, stats.rv_histogram) or hasattr(noise, "xk"):
        noise = noise()
    if isinstance(getattr(noise, "dist", None), stats.rv_continuous | stats.rv_discrete):
        if noise.dist.name == "poisson_binom":  # whose array is of trials, not of rows
            return (ErrorGroup(lattice(noise.pmf, float(noise.median()))),)
        given = _parameters(noise)
        unit = unit or first_unit(given["scale"], given["loc"])
        for name in "loc", "scale":
            given[name] = as_floats(given[name], f"noise's {name}", unit=unit, difference=True)
        return _family(noise.dist, given, wanted)
    if isinstance(noise, stats.Normal):
        # This class turns an sd of zero or less into NaN, which must not pass for a missing one.
        broken = np.isnan(_per_row(noise.sigma, "sigma", len(wanted))) & wanted
        remedy = "use norm(scale=sd), which allows 0 and infinity"
        refuse_rows(broken, "noise", "has an invalid sigma", remedy)
        return _family(stats.norm, {"loc": noise.mu, "scale": noise.sigma}, wanted)
    if type(noise) is getattr(stats, "Binomial", None):
        return _family(stats.binom, {"n": noise.n, "p": noise.p, "loc": 0, "scale": 1}, wanted)
    if hasattr(noise, "icdf") and not isinstance(noise, type):
        return (_random_variable(noise, wanted),)
    raise TypeError(
        f"noise is a {type(noise).__name__}, which does not say what kind of error it describes. "
        "For a sample of pure errors, pass ErrorSample(errors). For a standard error, or a "
        "column of them, pass scipy.stats.norm(scale=sd), or StandardErrors(se, df) if they are "
        "estimates. For counts, pass Binomial(trials) or "
        "Poisson(exposure). For a function of the true value, pass Conditional(law). For errors "
        "in several columns, use deconvolve_joint(table, covariance=...)."
    )


def _per_row(values: Any, name: str, size: int) -> Floats:
    name = f"noise's {name}"
    return for_rows(read_column(values, name, scalar=True).values, name, size)


def _family(family: Any, given: dict[str, Any], wanted: Mask) -> tuple[ErrorGroup, ...]:
    """A classic scipy family. Only distinct shape parameters need laws of their own."""
    parameters = {name: _per_row(value, name, len(wanted)) for name, value in given.items()}
    *shapes, loc, scale = parameters.values()
    if not any(value.ndim for value in parameters.values()):
        if not (np.isfinite(loc) and 0 <= scale < np.inf):
            raise ValueError(
                f"noise has loc {loc} and scale {scale}; both must be finite, and the scale "
                "(the sd, for a normal) must not be negative."
            )
        if not scale:
            return (ErrorGroup(EXACT, float(loc)),)
        return (_standard(family, shapes).moved(float(loc), float(scale)),)

    remedy = "give each row a non-negative scale (sd), or leave the row out"
    refuse_rows(wanted & (scale < 0), "noise", "has a negative scale", remedy)
    scale = np.minimum(scale, VOID_SCALE)
    refuse_rows(wanted & np.isinf(loc), "noise", "has an infinite loc", "correct those rows")
    for value in parameters.values():
        wanted = wanted & ~np.isnan(value)
    loc, scale = (np.broadcast_to(value, wanted.shape) for value in (loc, scale))
    exact = np.flatnonzero(wanted & (scale == 0))
    rest = np.flatnonzero(wanted & (scale > 0))
    groups = [ErrorGroup(EXACT, loc[exact], 1.0, exact)]
    for shape, rows in _by_shape(shapes, rest, len(wanted)):
        groups.append(_standard(family, shape).moved(loc[rows], scale[rows], rows))
    return tuple(group for group in groups if np.size(group.loc))


def _by_shape(shapes: list[Floats], rows: Indices, size: int) -> list[tuple[Any, Indices]]:
    if not any(shape.ndim for shape in shapes):
        return [(shapes, rows)]
    table = np.column_stack([np.broadcast_to(shape, size)[rows] for shape in shapes])
    kinds, kind = np.unique(table, axis=0, return_inverse=True)
    if len(kinds) > MAX_NOISE_SHAPES:
        raise ValueError(
            f"noise has {len(kinds):,} distinct shapes, past the limit of {MAX_NOISE_SHAPES:,}; "
            "round the shape parameters. Any number of locs and scales is fine."
        )
    return [(shape, rows[kind.ravel() == k]) for k, shape in enumerate(kinds)]


def _standard(family: Any, shapes: Any) -> ErrorGroup:
    """The family's law at scipy's loc of 0 and scale of 1."""
    from scipy import stats

    def curve(method: Any) -> Curve:
        return lambda z: method(z, *shapes)

    def defines(method: str) -> bool:
        """Whether a subclass has its own; the stand-ins integrate the pdf, slowly and roughly."""
        owners = [family, *(c for c in type(family).__mro__ if c is not stats.rv_continuous)]
        return any(method in vars(owner) for owner in owners)

    if type(family) is type(stats.norm):
        return ErrorGroup(standard_normal())
    if hasattr(family, "xk"):
        return ErrorGroup(*atoms(family.xk[family.pk > 0].astype(float), family.pk[family.pk > 0]))
    if hasattr(family, "pmf"):
        return ErrorGroup(lattice(curve(family.pmf), float(family.ppf(0.5, *shapes))))
    if isinstance(family, type(stats.vonmises)):
        family = stats.vonmises_line  # an error of angle is taken within one turn
    curves = Curves(curve(family.pdf), family.support(*shapes))
    if defines("_cdf"):
        cdf, sf, ppf = map(curve, (family.cdf, family.sf, family.ppf))
        curves = replace(curves, cdf=cdf, sf=sf, quantiles=(ppf,))
    if isinstance(family, stats.rv_histogram):
        return ErrorGroup(*histogram(curves))
    return ErrorGroup(tabulate(curves))


def _random_variable(noise: Any, wanted: Mask) -> ErrorGroup:
    """One of scipy's newer distributions, whose parameters have no common names."""
    if np.ndim(noise.support()[0]):
        median = np.asarray(noise.icdf(0.5), dtype=float)
        return _location_scale(noise, _per_row(median, "parameters", len(wanted)), wanted)
    parts = getattr(noise, "components", [noise])
    low, median, high = parts[0].icdf(np.array([0.25, 0.5, 0.75]))
    with np.errstate(all="ignore"):
        if np.isinf(noise.pdf(median)) and noise.pdf(median + 0.5) == 0 and median % 1 == 0:
            return ErrorGroup(lattice(noise.pmf, float(median)))
    scale = float(np.ldexp(1.0, np.frexp(high - low)[1]))  # a power of two, which rounds nothing

    def quantile(part: Any) -> Curve:
        return lambda share: part.icdf(share) / scale

    curves = Curves(
        lambda z: noise.pdf(z * scale) * scale,
        (noise.support()[0] / scale, noise.support()[1] / scale),
        lambda z: noise.cdf(z * scale),
        lambda z: noise.ccdf(z * scale),
        tuple(map(quantile, parts)),
    )
    return ErrorGroup(tabulate(curves), 0.0, scale)


def _location_scale(noise: Any, loc: Floats, wanted: Mask) -> ErrorGroup:
    """Array parameters in the newer kind: rows may differ by a shift and a stretch."""
    shape = np.shape(noise.icdf(0.5))
    scale = np.ravel(noise.icdf(0.75) - noise.icdf(0.25))
    valid = scale > 0
    remedy = "correct them, or use a frozen distribution such as t(df, scale=sd)"
    refuse_rows(wanted & ~valid, "noise", "has invalid parameters", remedy)
    rows = np.flatnonzero(valid)
    for share in 0.01, 0.3, 0.99:
        z = (np.ravel(noise.icdf(share)) - loc) / np.where(valid, scale, 1)
        other = valid & ~np.isclose(z, z[rows[0]], rtol=1e-8, atol=1e-8)
        refuse_rows(other, "noise", "changes shape from row to row", remedy)

    def dealt(function: Curve) -> Curve:
        """The rows are all alike once standardised, so each can answer for a different point."""

        def curve(z: Floats) -> Floats:
            grid = np.full((-(-z.size // len(rows)), len(loc)), 0.5)
            grid[:, rows] = np.resize(z, (len(grid), len(rows)))
            return function(grid)[:, rows].ravel()[: z.size].reshape(z.shape)

        return curve

    def call(method: Any, x: Floats) -> Floats:
        return method(x.reshape(-1, *shape)).reshape(x.shape)

    low, high = ((np.ravel(end) - loc)[rows[0]] / scale[rows[0]] for end in noise.support())
    curves = Curves(
        dealt(lambda z: call(noise.pdf, loc + scale * z) * scale),
        (low, high),
        dealt(lambda z: call(noise.cdf, loc + scale * z)),
        dealt(lambda z: call(noise.ccdf, loc + scale * z)),
        (dealt(lambda p: (call(noise.icdf, p) - loc) / scale),),
    )
    return ErrorGroup(tabulate(curves), loc[rows], scale[rows], rows)
