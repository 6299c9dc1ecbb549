"""Error bars that were themselves estimated, and the distribution of the true ones."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from deconv_cvx._input.columns import for_rows, read_pair, refuse_rows
from deconv_cvx._input.units import Unit, stretch_to
from deconv_cvx._noise.additive import VOID_SCALE, Distribution
from deconv_cvx._noise.base import Description, Noise
from deconv_cvx._numerics.pooling import Pools
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, set_fields

# Estimates within this much in their logarithm, and in that of their df, are treated alike.
_STEPS = 0.02, 0.1
# The degrees of freedom of the Students that stand for the errors. Each needs a table.
_SHAPES = np.array([1, 1.3, 1.7, 2.2, 3, 4, 5.5, 8, 12, 20, 40, np.inf])
# A Student matches the first of these two-sided tails, and is about as wide at the others or wider.
_TAILS, _SLACK = np.array([0.3, 0.02, 0.002]), 0.97
# EM stops once the log-likelihood gains less than this, which also keeps the masses smooth.
_MOST_SWEEPS, _LEAST_GAIN = 1000, 0.01
# More zeros than this share mean rounded readings or counts.
_MOST_ZEROS = 0.2


@stored("Variances")
class Variances:
    """The `masses` at some `logs` of the true standard error."""

    logs: Floats
    masses: Floats

    @classmethod
    def of(cls, se: Floats, df: Floats) -> Variances:
        """Smyth's (2004) inverse χ², then moved by EM for as long as the likelihood gains."""
        seen, dfs, kind = _kinds(se, df)
        counts = np.bincount(kind).astype(float)
        shape, level = _inverse_chi_square(seen, dfs, counts)
        z = np.linspace(-4.5, 4.5, 61)
        flat = np.linspace(seen.min() - 1, seen.max() + 4, 120)
        gammas = special.gammaincinv(shape, special.ndtr(z)).clip(1e-40)
        logs = np.append(level - np.log(gammas / shape) / 2, flat)
        masses = np.exp(-(z**2) / 2)
        masses = np.append(masses / masses.sum(), np.full(len(flat), 0.02 / len(flat)))
        likelihoods, before = _likelihoods(seen, dfs, logs), -np.inf
        for _ in range(_MOST_SWEEPS):
            t = likelihoods @ masses / masses.sum()
            now = counts @ np.log(t)
            if now < before + _LEAST_GAIN:
                break
            masses = masses * (counts / t @ likelihoods)
            before = now
            masses /= masses.sum()
        # A tenth of one more row could have any variance.
        masses[len(z) :] += 0.1 / len(se) / len(flat)
        return cls(logs, masses)

    def students(self, se: Floats, df: Floats) -> tuple[Floats, Floats]:
        """The df and scale of a Student for each error, which is truly a mixture of normals."""
        seen, dfs, kind = _kinds(se, df)
        posterior = _likelihoods(seen, dfs, self.logs) * self.masses
        grid = np.arange(self.logs.min() - 1, self.logs.max() + 2, 0.05)
        tails = posterior @ (2 * special.ndtr(-np.exp(grid - self.logs[:, None])))
        tails /= posterior.sum(axis=1, keepdims=True)
        scores = np.log(-special.ndtri(tails.clip(1e-99, 0.99) / 2))
        wanted = np.log(-special.ndtri(_TAILS / 2))
        quantiles = np.exp([np.interp(wanted, each, grid) for each in scores])
        standard = -special.stdtrit(_SHAPES[:, None].clip(None, 1e9), _TAILS / 2)
        scales = quantiles[:, :1] / standard[:, 0]
        wide = (scales[..., None] * standard >= _SLACK * quantiles[:, None]).all(axis=2)
        shape = (wide.sum(axis=1) - 1).clip(0)
        return _SHAPES[shape][kind], scales[np.arange(len(shape)), shape][kind]


def _kinds(se: Floats, df: Floats) -> tuple[Floats, Floats, Indices]:
    """The mean log estimate and df of each kind of row, and each row's kind."""
    # An estimate of zero counts as a third of the least other one.
    least = se[se > 0].min(initial=se.max() or 1e-300)
    logs = np.log(se.clip(least / 3))
    df = df.clip(None, 1000)
    kinds = Pools(np.round([np.log(df) / _STEPS[1], (logs - logs.min()) / _STEPS[0]]), len(se))
    return kinds.means(logs), kinds.means(df), kinds.kind


def _likelihoods(seen: Floats, df: Floats, logs: Floats) -> Floats:
    """Of each estimate, for each true standard error, with a largest entry of 1."""
    ratios = 2 * (seen[:, None] - logs).clip(-300, 300)
    each = df[:, None] / 2 * (ratios - np.exp(ratios))
    return np.exp(each - each.max(axis=1, keepdims=True))


def _inverse_chi_square(seen: Floats, df: Floats, counts: Floats) -> tuple[float, float]:
    """Half its df and its log scale, with a lean to unequal variances that matters for few rows."""
    from scipy.optimize import minimize

    centre, half = np.average(seen, weights=counts), df / 2
    squares = half * np.exp(2 * (seen - centre))

    def loss(logs: Floats) -> float:
        shape = np.exp(logs[0])
        rate = np.exp(logs[0] + 2 * logs[1])
        each = special.betaln(shape, half) + half * np.log(rate)
        return float(counts @ (each + (shape + half) * np.log1p(squares / rate)) + logs[0] / 2)

    bounds = [(-2, 7), (-30, 30)]
    shape, level = minimize(loss, [1.0, 0.1], method="Nelder-Mead", bounds=bounds).x
    return float(np.exp(shape)), float(centre + level)


@stored("StandardErrors")
class StandardErrors(Noise):
    """Normal errors whose standard errors were estimated from a few readings each.

    Treating such errors as known, or as Student's at their own scale, makes false discoveries of
    the rows whose `se` is small by chance. Here each is drawn towards the rest, as far as their
    scatter allows. The true variances must not depend on the true values.

    Parameters
    ----------
    se : array_like
        The estimated standard error of each row.
    df : float or array_like
        Its degrees of freedom: for the mean of k readings, k - 1.

    Examples
    --------
    >>> import numpy as np, deconv_cvx as dc
    >>> rng = np.random.default_rng(0)
    >>> readings = rng.normal(rng.normal(0, 1, 500), 2, (5, 500))
    >>> noise = dc.StandardErrors(readings.std(axis=0, ddof=1) / 5**0.5, df=4)
    >>> round(dc.deconvolve(readings.mean(axis=0), noise).std())
    1
    """

    se: Floats
    df: Floats
    _unit: Unit | None
    _labels: Any

    def __init__(self, se: ArrayLike, df: ArrayLike) -> None:
        remedy = "give one df for each, or one for all"
        column, dfs = read_pair({"se": se, "df": df}, remedy, scalar=True, one_unit=False)
        refuse_rows(column.values < 0, "se", "is negative", "correct those rows")
        remedy = "pass k - 1 for the mean of k readings, and NaN for a row that has only one"
        refuse_rows(dfs < 1, "df", "is below 1", remedy)
        set_fields(self, se=column.values, df=dfs, _unit=column.unit, _labels=column.labels)

    def __repr__(self) -> str:
        return f"StandardErrors({self.se.size:,} rows)"

    def _described(self, y: Floats, unit: Unit | None, variances: Any) -> Description:
        """Each row's error given its estimate, under the distribution of true variances."""
        from scipy import stats

        se = for_rows(self.se, "noise's se", len(y)) * stretch_to(unit, self._unit, "se")
        se, df, _ = np.array(np.broadcast_arrays(se, for_rows(self.df, "noise's df", len(y)), y))
        given = (se < VOID_SCALE) & ~np.isnan(df)
        zeros = np.mean(se[given] == 0) if given.any() else 0
        if not variances and zeros > _MOST_ZEROS:
            raise ValueError(
                f"se is 0 in {zeros:.0%} of the rows, which normal errors do not give. If the "
                "readings are counts, use Binomial or Poisson. If they are rounded, and their "
                "errors are symmetric and alike for all rows, use from_replicates."
            )
        if not variances and len(np.unique(se[given])) > 2:  # or one estimate may be shared
            variances = Variances.of(se[given], df[given])
        if variances and given.any():
            df[given], se[given] = variances.students(se[given], df[given])
        errors = stats.t(df.clip(None, 1000), scale=se)
        if np.isinf(df[given]).all():
            errors = stats.norm(scale=np.where(np.isnan(df), np.nan, se))
        return Distribution(errors)._described(y, unit, variances)
