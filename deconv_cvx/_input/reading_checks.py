"""Signs that a table of repeated readings breaks the assumptions made of it."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import special

from deconv_cvx._types import Floats

_FALSE_ALARM_RATE = 1e-3
# Later columns are compared with these many first ones.
_REFERENCE_COLUMNS = 8
# A rank correlation of level and scatter below this does a fit little harm.
_HARMFUL_CORRELATION = 0.15
_LEAST_SUBJECTS = 20


def doubts_about_readings(table: Floats, *, ordered: bool) -> Iterator[str]:
    """The text of each warning. The columns are compared only if their order means something."""
    doubts = _drift(table) if ordered else None, _one_value(table) or _changing_scatter(table)
    return filter(None, doubts)


def _one_value(table: Floats) -> str | None:
    readings = table[np.isfinite(table)]
    middle = np.median(readings)
    share = np.mean(readings == middle)
    if len(table) < _LEAST_SUBJECTS or share <= 0.5:
        return None
    return (
        f"{share:.0%} of the readings in table are exactly {middle:g}, which additive error cannot "
        "explain, so the fit will be spiky. Model the chance of that value separately, and pass "
        "only the other readings."
    )


def _changing_scatter(table: Floats) -> str | None:
    """Spearman's test between each subject's mean and standard deviation."""
    repeated = table[np.isfinite(table).sum(axis=1) > 1]
    if len(repeated) < _LEAST_SUBJECTS:
        return None
    level, scatter = np.nanmean(repeated, axis=1), np.nanstd(repeated, axis=1, ddof=1)
    if not (np.ptp(level) and np.ptp(scatter)):
        return None
    rho = np.corrcoef(_ranks(level), _ranks(scatter))[0, 1]
    chance = -special.ndtri(_FALSE_ALARM_RATE / 2) / math.sqrt(len(level) - 1)
    if abs(rho) < max(chance, _HARMFUL_CORRELATION):
        return None
    return (
        f"The scatter of the readings in table {'grows' if rho > 0 else 'shrinks'} with their "
        f"level (rank correlation {rho:.2f}), but the error is taken to be alike for all subjects, "
        "which can give false modes. Work on a scale where it is even, such as logarithms."
    )


def _ranks(values: Floats) -> Floats:
    ordered = np.sort(values)
    return (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / 2


def _drift(table: Floats) -> str | None:
    """Paired t-tests between columns, with a Bonferroni correction."""
    columns = table.shape[1]
    pairs = list(combinations(range(min(columns, _REFERENCE_COLUMNS)), 2))
    pairs += [(0, j) for j in range(_REFERENCE_COLUMNS, columns)]
    for i, j in pairs:
        change = table[:, j] - table[:, i]
        change = change[np.isfinite(change)]
        if len(change) < 3:
            continue
        critical = -special.stdtrit(len(change) - 1, _FALSE_ALARM_RATE / len(pairs) / 2)
        if abs(change.mean()) > critical * change.std(ddof=1) / math.sqrt(len(change)):
            return (
                f"The columns of table differ systematically: column {j} minus column {i} has "
                f"mean {change.mean():.3g}. The difference is treated as error; if it is a "
                "known drift, subtract it first."
            )
    return None
