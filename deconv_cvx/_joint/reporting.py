"""The summary of a fit to several columns."""

from itertools import combinations

import numpy as np

from deconv_cvx._inference.draws import interval_of
from deconv_cvx._inference.report import (
    NEW_VALUE,
    QUARTILES,
    REAL_SHARE,
    FitSummary,
    Line,
    certified_in_words,
    no_spread,
    real_share,
)
from deconv_cvx._joint.certificate import JointCertificate
from deconv_cvx._joint.draws import JointDraws
from deconv_cvx._joint.matrices import diagonal
from deconv_cvx._joint.mixture import Mixture, column_quantiles
from deconv_cvx._joint.rows import Rows

_NO_CHECK = (
    "The errors were not checked, as a joint fit has no check; deconvolve(...).check() tests one "
    "column at a time."
)


def summary_of(
    fit: Mixture, rows: Rows, draws: JointDraws, certificate: JointCertificate, confidence: float
) -> FitSummary:
    lines, notes = dict[str, Line](), list[str]()
    means = list(map(Line, fit.mean(), *draws.mean(confidence)))
    sds = list(map(Line, fit.std(), *draws.std(confidence)))
    for k, name in enumerate(fit.columns):
        own = {"mean": means[k], "sd": sds[k]}
        own |= _other_lines(fit, rows, draws, k, sds[k], confidence)
        lines |= {f"{name}: {quantity}": line for quantity, line in own.items()}
        if own["sd"].low == 0:
            notes.append(no_spread(f"the true values of {name!r}"))
    estimates, (low, high) = fit._correlations, draws.corr(confidence)
    for pair in combinations(range(len(fit.columns)), 2):
        first, second = (fit.columns[k] for k in pair)
        lines[f"correlation of {first} and {second}"] = Line(estimates[pair], low[pair], high[pair])

    proof = certified_in_words(certificate.certified, certificate.tol, "mixture at this smoothing")
    subject = f"{rows.total_counted:,.10g} rows"
    return FitSummary._of(subject, lines, confidence, (f"{proof}.", _NO_CHECK), notes)


def _other_lines(
    fit: Mixture, rows: Rows, draws: JointDraws, k: int, sd: Line, confidence: float
) -> dict[str, Line]:
    """Column k's quartiles, its real share of the variance, and a new value."""
    shares = np.array(list(QUARTILES.values()))
    drawn = np.array([column_quantiles([each], k, shares) for each in draws._populations])
    quartiles = map(Line, column_quantiles([fit], k, shares), *interval_of(drawn, confidence))
    lines = dict(zip(QUARTILES, quartiles, strict=True))

    noise = np.average(diagonal(rows.errors)[:, k], weights=rows.weights * rows.seen[:, k])
    noise *= fit._columns.scales[k] ** 2
    lines[REAL_SHARE] = real_share(sd, noise)
    middle_and_ends = 0.5 + np.array([0, -confidence, confidence]) / 2
    lines[NEW_VALUE] = Line(*column_quantiles(draws._populations, k, middle_and_ends))
    return lines
