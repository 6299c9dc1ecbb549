"""The summary of a fit to one column."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from deconv_cvx._certificate.verdict import Certificate
from deconv_cvx._checks.misfit import Check
from deconv_cvx._data.clusters import clusters_of
from deconv_cvx._data.observations import Observations
from deconv_cvx._distribution.density import Density
from deconv_cvx._inference.draws import Draws
from deconv_cvx._inference.posterior import Posterior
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
from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import Penalty
from deconv_cvx._numerics.pooling import weighted_variance
from deconv_cvx._outer.estimate import Estimate
from deconv_cvx._plots import on_one_scale
from deconv_cvx._tune.choice import tuned

# A peak is visible if it stands out by the first share of the tallest, and small below the second.
_VISIBLE, _SMALL = 1e-3, 0.25
# A λ so many times smaller smooths over half the distance.
_FAR_LESS = 16


@dataclass(frozen=True, eq=False)
class Findings:
    """All that a summary tells of. The `density` is that of the true values behind the `data`."""

    density: Density
    data: Observations
    draws: Draws
    posterior: Posterior[Any]
    parameters: Mapping[str, Estimate]
    coefficients: Mapping[str, Estimate]
    share_seen: float | None
    certificate: Certificate
    check: Check
    notes: list[str]

    def summary(self, confidence: float) -> FitSummary:
        if self.certificate.min_density < 0:
            raise ValueError(
                f"summary needs a distribution, but this fit dips to "
                f"{self.certificate.min_density:.2g}; fit again with the default constraints."
            )
        lines, notes = self._of_population(confidence), []
        if lines["sd"].low == 0:
            notes.append(no_spread())
        obstacle = self._obstacle_to_real_share()
        if obstacle:
            notes.append(f"The {REAL_SHARE} is left out, as {obstacle}.")
        else:
            lines[REAL_SHARE] = self._real_share(lines["sd"], confidence)
        new = self.draws.predictive
        lines[NEW_VALUE] = Line(new.median(), *new.interval(confidence))
        if self.share_seen is not None:
            lines["share recorded"] = Line(self.share_seen, *self.draws.share_seen(confidence))
            notes.append("These figures include the rows that were lost, so they extrapolate.")
        for kind, estimates in ("parameter", self.parameters), ("coefficient", self.coefficients):
            for name, each in estimates.items():
                lines[f"{kind} {name}"] = Line(each.value, *each.interval(confidence))
        verdicts = _certificate_in_words(self.certificate), _check_in_words(self.check)
        return FitSummary._of(self._subject, lines, confidence, verdicts, notes + self.notes)

    @property
    def _subject(self) -> str:
        data, clusters = self.data, clusters_of(self.data)
        subject = f"{data.stated_counts.sum():,.10g} rows"
        if clusters:
            subject += f" in {clusters.count:,} clusters"
        if data.unit and not data.unit.is_number:
            subject += f" ({data.unit.name})"
        return subject

    def _of_population(self, confidence: float) -> dict[str, Line]:
        density, draws = self.density, self.draws
        lines = {
            "mean": Line(density.mean(), *draws.mean(confidence)),
            "sd": Line(density.std(), *draws.std(confidence)),
        }
        shares = list(QUARTILES.values())
        quartiles = map(Line, density.ppf(shares), *draws.ppf(shares, confidence))
        lines |= zip(QUARTILES, quartiles, strict=True)
        for place, mass in density.point_masses.items():
            lines[f"share at {place:.15g}"] = Line(mass, *draws.pmf(place, confidence))
        return lines

    def _obstacle_to_real_share(self) -> str | None:
        data = self.data
        if data.truncation:
            return "the rows that were lost have no observed values"
        if np.isinf([data.low, data.top])[:, data.counts > 0].any():
            return "censored rows have no observed values"
        if not on_one_scale(data):
            return "the observations are not on the scale of the true values"
        return None

    def _real_share(self, sd: Line, confidence: float) -> Line:
        """The errors' variance is taken from the posteriors, which serves every kind of noise."""
        data, posterior = self.data, self.posterior
        errors = posterior._raw.mean(axis=0) - posterior.mean()
        used = (data.counts > 0) & np.isfinite(errors)
        errors, weights = errors[used], data.stated_counts[used]
        squares = (errors - np.average(errors, weights=weights)) ** 2 + posterior.var()[used]
        noise = float(np.average(squares, weights=weights))
        se = np.sqrt(weighted_variance(squares, weights) / data.counts.sum())
        # Half of a variance's relative error is that of the sd.
        doubt = special.ndtri((1 + confidence) / 2) * se / (2 * noise) if noise else 0.0
        share = real_share(_widened(sd, doubt), noise)
        if not self.parameters:
            return share
        # A noise that was estimated gains whatever the true values lose, so their sum is fixed.
        low, high = np.array([sd.low, sd.high]) ** 2 / (sd.estimate**2 + noise)
        return Line(share.estimate, min(low, share.low), np.clip(high, share.high, 1))


@np.errstate(divide="ignore", invalid="ignore")
def _widened(sd: Line, by: float) -> Line:
    """For an independent relative error of this size."""
    centre = np.clip(sd.estimate, sd.low, sd.high) or sd.high
    log_distances = np.log(np.divide([sd.low, sd.high], centre))
    # An interval that is all at zero gives NaN, and stays at zero.
    below, above = np.nan_to_num(np.hypot(log_distances, by))
    return Line(sd.estimate, centre * np.exp(-below), centre * np.exp(above))


def _certificate_in_words(certificate: Certificate) -> str:
    if certificate.certified and certificate.tangent:
        return (
            "The fit is certified only as a stationary point, so a better one may exist; print its "
            "certificate to see why."
        )
    sentence = certified_in_words(certificate.certified, certificate.tol, "density")
    limited = certificate.certified and certificate.conditions
    return sentence + (", under the conditions that its certificate prints." if limited else ".")


def _check_in_words(check: Check) -> str:
    if check.passed:
        return "The check passed: nothing in the data contradicts the model of the errors."
    return (
        "The check failed: the data contradict the model, so these figures may be wrong; print "
        "check() for what it found, and the remedies."
    )


def about_extra_peaks(density: Density) -> list[str]:
    """For a fit under the uniform penalty."""
    from scipy import signal

    pieces = density._pieces
    heights = np.pad(pieces(np.sort(pieces.extrema())), 1)
    tallest = heights.max()
    _, found = signal.find_peaks(heights, prominence=(_VISIBLE * tallest, _SMALL * tallest))
    count = len(found["prominences"])
    if not count:
        return []
    peaks = (
        "a small extra peak, which is" if count == 1 else f"{count} small extra peaks, which are"
    )
    return [
        f"The density has {peaks} probably made by the uniform penalty and not by the data. Try "
        'penalty="adaptive", which seldom shows a false peak.'
    ]


def about_cross_validation(model: Model, penalty: Penalty | str) -> list[str]:
    """For a `model` whose λ was chosen by lam="cv"."""
    automatic, _ = tuned(model, "auto", penalty)
    ratio = automatic.lam / model.lam
    if ratio < _FAR_LESS:
        return []
    digits = 1 - math.floor(math.log10(ratio))
    return [
        f'lam="cv" chose far less smoothing than lam="auto" would, with a λ that is '
        f"{round(ratio, digits):,.0f} times smaller. Cross-validation often does, and fine detail "
        "is then probably noise."
    ]
