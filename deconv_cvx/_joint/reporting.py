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
    for position, name in enumerate(fit.columns):
        own = _of_column(fit, rows, draws, position, confidence)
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


def _of_column(
    fit: Mixture, rows: Rows, draws: JointDraws, k: int, confidence: float
) -> dict[str, Line]:
    means = np.array([fit.mean(), *draws.mean(confidence)])
    sds = np.array([fit.std(), *draws.std(confidence)])
    lines = {"mean": Line(*means[:, k]), "sd": Line(*sds[:, k])}

    shares = np.array(list(QUARTILES.values()))
    drawn = np.array([column_quantiles([each], k, shares) for each in draws._populations])
    quartiles = map(Line, column_quantiles([fit], k, shares), *interval_of(drawn, confidence))
    lines |= zip(QUARTILES, quartiles, strict=True)

    noise = np.average(diagonal(rows.errors)[:, k], weights=rows.weights * rows.seen[:, k])
    noise *= fit._columns.scales[k] ** 2
    lines[REAL_SHARE] = real_share(lines["sd"], noise)
    middle_and_ends = 0.5 + np.array([0, -confidence, confidence]) / 2
    lines[NEW_VALUE] = Line(*column_quantiles(draws._populations, k, middle_and_ends))
    return lines
