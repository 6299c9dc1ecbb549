"""One table of what a fit found, with intervals, verdicts and notes."""

import textwrap
from collections.abc import Mapping
from html import escape
from typing import Any, NamedTuple

import numpy as np

from deconv_cvx._input.arguments import probability
from deconv_cvx._limits import MAX_DRAWS
from deconv_cvx._storage import stored
from deconv_cvx._tables import as_percent, frame, html, text

QUARTILES = {"lower quartile": 0.25, "median": 0.5, "upper quartile": 0.75}
REAL_SHARE, NEW_VALUE = "real share of variance", "new true value"
# There are at least so many draws, and enough to leave the second number outside an interval.
_USUAL_DRAWS, _OUTSIDE = 400, 20
_WIDTH = 88


class Line(NamedTuple):
    estimate: float
    low: float
    high: float


@stored("FitSummary")
class FitSummary:
    """What a fit found, made by ``summary()``. Print it, or show it in a notebook.

    Each line has an estimate and a confidence interval. The line "new true value" has instead the
    median and the range of the true value of a row that is yet to come. The "real share of
    variance" is the variance of the true values, over that plus the variance of the errors.

    Attributes
    ----------
    confidence : float
        That of the intervals.
    certificate, check : str
        The verdict of each, in a sentence.
    notes : tuple of str
        Whatever a reader of this fit should know.
    """

    confidence: float
    certificate: str
    check: str
    notes: tuple[str, ...]
    _subject: str
    _lines: tuple[tuple[str, tuple[float, float, float]], ...]

    @classmethod
    def _of(
        cls,
        subject: str,
        lines: Mapping[str, Line],
        confidence: float,
        verdicts: tuple[str, str],
        notes: list[str],
    ) -> "FitSummary":
        plain = tuple((name, (float(a), float(b), float(c))) for name, (a, b, c) in lines.items())
        return cls(confidence, *verdicts, (*notes, *_about_strays(lines)), subject, plain)

    def __repr__(self) -> str:
        table = text(self._names, self._cells)
        sentences = (textwrap.fill(each, _WIDTH) for each in self._sentences)
        return "\n".join([self._heading, table, "", *sentences])

    def _repr_html_(self) -> str:
        paragraphs = (f"<p>{escape(each)}</p>" for each in self._sentences)
        return html(self._heading, self._names, self._cells) + "".join(paragraphs)

    def to_frame(self) -> Any:
        """The table as a pandas data frame, with the columns `estimate`, `low` and `high`."""
        columns = np.array([numbers for _, numbers in self._lines]).T
        return frame(dict(zip(Line._fields, columns, strict=True)), self._names)

    @property
    def _heading(self) -> str:
        return (
            f"The true values behind {self._subject}, with {as_percent(self.confidence)} intervals"
        )

    @property
    def _names(self) -> list[str]:
        return [name for name, _ in self._lines]

    @property
    def _cells(self) -> dict[str, Any]:
        columns = zip(*(_rounded(Line(*numbers)) for _, numbers in self._lines), strict=True)
        return dict(zip(Line._fields, columns, strict=True))

    @property
    def _sentences(self) -> list[str]:
        return [self.certificate, self.check, *(f"Note: {each}" for each in self.notes)]


def _about_strays(lines: Mapping[str, Line]) -> list[str]:
    """Estimates that lie outside their intervals, by enough to be seen in the table."""
    shown = {name: list(map(float, _rounded(line))) for name, line in lines.items()}
    names = [name for name, (value, low, high) in shown.items() if value < low or value > high]
    if not names:
        return []
    return [
        f"An estimate lies outside its interval ({', '.join(names)}). The intervals are smoothed "
        "in their own way, so that answer depends on the smoothing. Report it with caution."
    ]


def _rounded(line: Line) -> list[str]:
    """To a hundredth or so of the interval's width, however far from zero it lies."""
    size = max((abs(each) for each in line if np.isfinite(each)), default=0) or 1
    width = line.high - line.low
    resolution = width if 1e-14 * size < width < np.inf else size / 10
    last_place = int(np.floor(np.log10(resolution / 2))) - 1
    if -7 < last_place < 7:
        return [f"{each:z.{max(-last_place, 0)}f}" for each in line]
    digits = max(int(np.floor(np.log10(size))) - last_place, 1)
    return [f"{each:z.{digits}e}" for each in line]


def draws_needed(confidence: float) -> int:
    beyond = 1 - probability(confidence, "confidence")
    return int(np.clip(round(_OUTSIDE / beyond), _USUAL_DRAWS, MAX_DRAWS))


def real_share(sd: Line, noise_variance: float) -> Line:
    """The reliability, at the estimate of the true values' sd and at the ends of its interval."""
    variances = np.array(sd) ** 2
    return Line(*(variances / (variances + noise_variance) if noise_variance else np.ones(3)))


def no_spread(of: str = "the true values") -> str:
    return (
        f"The spread of {of} cannot be told from zero, as the errors alone could explain how the "
        "observations differ. Report the interval of the sd, and read nothing into the shape."
    )


def certified_in_words(certified: bool, tol: float, rivals: str) -> str:
    if certified:
        return (
            f"The fit is certified: no {rivals} beats its penalised log-likelihood by more than "
            f"{tol:.2g}"
        )
    return "The fit is not certified, so a better one may exist; print its certificate to see why"
