"""Error bars that were themselves estimated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._input.arrays import as_column, as_floats, first_unit, refuse_rows
from deconv_cvx._input.tags import check_aligned, labels_of
from deconv_cvx._input.units import Unit
from deconv_cvx._input.variances import Variances
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, frozen

_MOST_ZEROS = 0.2


@stored("StandardErrors")
@dataclass(frozen=True, eq=False, init=False, repr=False)
class StandardErrors:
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
        labels = {"se": labels_of(se), "df": labels_of(df)}
        check_aligned(labels)
        errors, freedom = as_floats(se, "se"), as_floats(df, "df")
        errors = as_column(errors, "se") if errors.ndim else errors
        freedom = as_column(freedom, "df") if freedom.ndim else freedom
        if errors.ndim and freedom.ndim and len(errors) != len(freedom):
            raise ValueError(
                f"se has {len(errors)} values and df has {len(freedom)}; give one df for each, or "
                "one for all."
            )
        wrong = np.atleast_1d((errors < 0) | np.isinf(errors))
        refuse_rows(wrong, "se", "is negative or infinite", "correct those rows")
        remedy = "pass k - 1 for the mean of k readings, and NaN for a row that has only one"
        refuse_rows(np.atleast_1d(freedom < 1), "df", "is below 1", remedy)
        object.__setattr__(self, "se", frozen(errors))
        object.__setattr__(self, "df", frozen(freedom))
        object.__setattr__(self, "_unit", first_unit(se))
        object.__setattr__(self, "_labels", labels["df" if labels["se"] is None else "se"])

    def __repr__(self) -> str:
        return f"StandardErrors({self.se.size:,} rows)"


def moderated(
    noise: StandardErrors, size: int, unit: Unit | None, known: Variances | None
) -> tuple[Any, Variances | None]:
    """Each row's error given its estimate, and the variances behind that, unless they are known."""
    from scipy import stats

    for name, each in ("se", noise.se), ("df", noise.df):
        if each.ndim and len(each) != size:
            raise ValueError(
                f"noise's {name} has {len(each)} values, but y has {size} rows; pass one for each."
            )
    factor = noise._unit.conversion(unit, "se", difference=True)[0] if unit and noise._unit else 1
    se, df = np.array(np.broadcast_arrays(noise.se * factor, noise.df, np.empty(size))[:2])
    given = ~np.isnan(se + df)
    if not known and given.any() and (zeros := np.mean(se[given] == 0)) > _MOST_ZEROS:
        raise ValueError(
            f"se is 0 in {zeros:.0%} of the rows, which normal errors do not give; if the readings "
            "are rounded or are counts, use from_replicates, Binomial or Poisson."
        )
    if not known and len(np.unique(se[given])) > 2:  # or one estimate may be shared
        known = Variances.of(se[given], df[given])
    if known and given.any():
        df[given], se[given] = known.students(se[given], df[given])
    if np.isinf(df[given]).all():
        return stats.norm(scale=np.where(given, se, np.nan)), known
    return stats.t(df.clip(None, 1000), scale=se), known
