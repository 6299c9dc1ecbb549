"""The differences between the groups in one statistic, and a test that there are none."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from deconv_cvx._groups.by_label import ByLabel, keys_of
from deconv_cvx._groups.variation import Variation
from deconv_cvx._inference.sandwich import student
from deconv_cvx._input.arguments import probability
from deconv_cvx._input.labels import Labels, label_text
from deconv_cvx._outer.estimate import SCORES, Estimate, limits_of_draws
from deconv_cvx._storage import stored
from deconv_cvx._tables import columns_of, frame, html, text
from deconv_cvx._types import Floats

# Below this p-value the draws are too few, and it is extrapolated.
_TAIL = 0.01


@stored("Contrast")
class Contrast(ByLabel[Estimate]):
    """By label, an `Estimate` of each other group less the reference; made by `Groups.contrast`.

    It prints as a table. Each interval is for its own difference, with no allowance for the others.

    Attributes
    ----------
    pvalue : float
        For the hypothesis that all the groups, with the reference, have one value of the statistic.
        Below 0.01 it is extrapolated, so read only its order of magnitude.
    """

    pvalue: float
    _labels: Labels
    _values: tuple[Estimate, ...]
    _reference: Labels

    @classmethod
    def _of(
        cls,
        labels: Labels,
        values: Floats,
        reference: int,
        variation: Variation,
        rng: np.random.Generator,
    ) -> Self:
        others = np.arange(len(values)) != reference
        estimates = []
        for k in np.flatnonzero(others).tolist():
            differences = variation.values[k] - variation.values[reference]
            limits = _limits(differences, variation.degrees[[k, reference]].min())
            estimates.append(Estimate._of(values[k] - values[reference], limits))
        own, base = (replace(labels, values=labels.values[each]) for each in (others, ~others))
        return cls(_pvalue(variation, rng), own, tuple(estimates), base)

    @property
    def reference(self) -> Any:
        """The label of the group that the others are compared with."""
        return keys_of(self._reference)[0]

    def __repr__(self) -> str:
        return f"{self._heading}\n{text(self, columns_of(self._values))}"

    def _repr_html_(self) -> str:
        return html(self._heading, self, columns_of(self._values))

    @property
    def _heading(self) -> str:
        return f"Contrast(reference={label_text(self.reference)}, pvalue={self.pvalue:.2g})"

    def to_frame(self, confidence: float = 0.95) -> Any:
        """A pandas data frame with a row for each difference, and intervals at this confidence."""
        return frame(columns_of(self._values, probability(confidence, "confidence")), self._labels)


def _limits(differences: Floats, degrees: float) -> Floats:
    """Their quantiles at the `SCORES`, which are widened as Student's t widens a normal."""
    scores = SCORES if np.isinf(degrees) else student(SCORES, degrees)
    return limits_of_draws(differences, scores)


def _pvalue(variation: Variation, rng: np.random.Generator) -> float:
    """How often the variation alone sets the groups as far apart as they are.

    The distance is Cochran's Q. Simulating it allows for heavy tails, and for groups that move
    together.
    """
    centres = np.median(variation.values, axis=1, keepdims=True)
    deviations = variation.values - centres
    spreads = np.abs(deviations).mean(axis=1)
    if not spreads.max() > 1e-12 * np.abs(centres).max():
        return float(np.ptp(centres) <= 1e-9 * np.abs(centres).max())
    weights = np.maximum(spreads / spreads.max(), 1e-6) ** -2

    def distance(values: Floats) -> Floats:
        return weights @ (values - np.average(values, axis=0, weights=weights)) ** 2

    by_chance = distance(deviations / spreads.max())
    if np.isfinite(variation.degrees).all() and by_chance.any():
        # The scatter is estimated, to the degrees of freedom of Box's (1954) approximation.
        numerator = 2 * by_chance.mean() ** 2 / by_chance.var()
        degrees = numerator / np.mean(1 / variation.degrees)
        by_chance *= degrees / rng.chisquare(degrees, len(by_chance))
    return _share_above(by_chance, float(distance(centres / spreads.max())[0]))


def _share_above(values: Floats, observed: float) -> float:
    """Among the largest values it is taken to fall as a power, by Hill's estimate."""
    start = np.quantile(values, 1 - _TAIL)
    largest = values[values > start]
    if observed <= start or not (start and len(largest)):
        return float(np.mean(values >= observed))
    return float(_TAIL * (start / observed) ** (1 / np.log(largest / start).mean()))
