"""How alike the rows of a cluster are, and what that costs in information.

Each row has a normal score z = √h b + √(1 - h) e, where b is common to its cluster. The shared
part h is larger for precise rows. One number sets it for all rows, their mean `correlation`, which
is found by inverting the F test of the one-way layout (Wald 1940). That gives its whole confidence
distribution, so intervals can allow for having few clusters.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, special

from deconv_cvx._numerics.pooling import Pools
from deconv_cvx._numerics.sums import even_shares
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices

# The F test is made at correlations whose logits are evenly spaced, after one that stands for zero.
_LOGIT_OF_ZERO = -30
_LOGITS = np.arange(-12, 7, 0.5)
_CORRELATIONS = special.expit(np.append(_LOGIT_OF_ZERO, _LOGITS))
# The confidence distribution is kept as so many quantiles. The number is odd, to hold the median.
_QUANTILES = 49


class Dispersions(NamedTuple):
    """Variances, each over the one that the weighted likelihood implies.

    They are for a change in a distribution's `level`, in its `size`, and in the rest of its
    `shape`. Squares and cubes are less correlated than the values are, so the last two are smaller.
    """

    level: Floats
    size: Floats
    shape: Floats


@stored("Dependence")
class Dependence:
    """`quantiles` has a row for each of the `Dispersions`, and equally likely columns.

    They hold an `allowance`, since a few clusters that happen to be alike understate both the
    correlation and the variance.
    """

    correlation: float
    quantiles: Floats
    allowance: Floats

    @property
    def without_allowance(self) -> "Dependence":
        return Dependence(self.correlation, self.quantiles - self.allowance, 0 * self.allowance)

    def drawn(self, count: int, rng: np.random.Generator) -> Dispersions:
        return Dispersions(*rng.choice(self.quantiles, count, axis=1))

    def critical_square(self, confidence: float, of_size: bool) -> float:
        """What stands for the quantile of χ²₁ in a likelihood ratio test.

        It is for an answer about the size alone, or else for one of any kind.
        """
        sds = np.sqrt(self.quantiles[1] if of_size else self.largest)

        def excess(z: float) -> float:
            return float(np.mean(special.erf(z / sds / 2**0.5))) - confidence

        return float(optimize.brentq(excess, 0, 10 * sds.max()) ** 2)

    @property
    def largest(self) -> Floats:
        """The quantiles that suffice for an answer of any kind."""
        return self.quantiles.max(axis=0)


@dataclass(frozen=True, eq=False)
class Layout:
    """The rows in `cells`, each of which has one `cluster` and one `reliability`.

    `copies` are how many rows each row counts as within its cluster, and each of those has the
    cluster's `unit` of weight.
    """

    cells: Pools
    cluster: Indices
    reliability: Floats
    copies: Floats
    unit: Floats

    @classmethod
    def of(cls, clusters: Indices, weights: Floats, reliabilities: Floats) -> Self:
        """For rows of positive weight, with few distinct reliabilities."""
        clusters = np.unique(clusters, return_inverse=True)[1]
        totals = np.bincount(clusters, weights)
        unit = np.ones(len(totals))
        if (weights % 1).any():  # a survey's weights, so a cluster's size is Kish's effective one
            unit = np.bincount(clusters, weights**2) / totals
        copies = weights / unit[clusters]
        cells = Pools([reliabilities, clusters], copies)
        reliability = reliabilities[cells.first].clip(1e-3, 1 - 1e-3)
        return cls(cells, clusters[cells.first], reliability, copies, unit)

    def shared(self, correlation: float, order: int = 1) -> Floats:
        """Each cell's h, for the scores' polynomial of this `order`.

        The true values are shared first. A correlation beyond what they can give is in the errors.
        """
        reliability = self.reliability**order
        mean = float(np.average(reliability, weights=self.cells.totals))
        in_values = min(correlation / mean, 1)
        in_errors = max(correlation - mean, 0) / (1 - mean)
        return in_values * reliability + in_errors * (1 - reliability)

    def working_factors(self, correlation: float) -> Floats:
        """What generalised least squares multiplies each cell's weight by.

        For m rows of one precision it is 1 / (1 + (m - 1) r), for the correlation r.
        """
        shared = self.shared(correlation)
        odds = self._by_cluster(self.cells.totals * shared / (1 - shared))
        return 1 / (1 - shared) / (1 + odds[self.cluster])

    def correlations(self, scores: Floats, order: int = 1) -> Floats:
        """The quantiles of the confidence distribution of the scores' correlation."""
        scores = scores - np.average(scores, weights=self.copies)
        sums = self.cells.sums(self.copies * scores)
        squares = self.cells.sums(self.copies * scores**2)
        ratios = np.array([self._f_ratio(sums, squares, each, order) for each in _CORRELATIONS])
        falling = np.minimum.accumulate(ratios)
        wanted = special.fdtri(*self._degrees, 1 - even_shares(_QUANTILES))
        logits = np.interp(-np.log(wanted), -np.log(falling), special.logit(_CORRELATIONS))
        # Towards zero the ratio is a line in the correlation, and not in its logit.
        small = np.interp(-wanted, -falling, _CORRELATIONS)
        found = np.where(small < _CORRELATIONS[1], small, special.expit(logits))
        return np.where(wanted < falling[0], found, 0.0)

    def dispersion(self, factors: Floats, shared: Floats, order: int) -> Floats:
        """The variance of the weighted scores of this `order`, over their information.

        It comes in two parts: from the rows themselves, and from what is common to a cluster.
        """
        information = self.reliability**order
        weighted = self.cells.totals * factors
        own = self._by_cluster(weighted * factors * information * (1 - shared))
        common = self._by_cluster(weighted * np.sqrt(information * shared))
        modelled = self._by_cluster(weighted * information)
        return np.array([own, common**2]) @ self.unit / (self.unit @ modelled)

    @cached_property
    def _degrees(self) -> tuple[float, float]:
        """Of freedom, between the clusters and within them."""
        clusters = len(self.unit)
        return clusters - 1, max(self.copies.sum() - clusters, 1)

    def _f_ratio(self, sums: Floats, squares: Floats, correlation: float, order: int) -> float:
        """The mean square between the clusters over that within them, at this correlation."""
        shared = self.shared(correlation, order)
        loadings = np.sqrt(shared / correlation)
        precisions = self._by_cluster(self.cells.totals * loadings**2 / (1 - shared))
        effects = self._by_cluster(sums * loadings / (1 - shared)) / precisions
        within = (squares / (1 - shared)).sum() - precisions @ effects**2
        weights = 1 / (correlation + 1 / precisions)
        between = weights @ (effects - np.average(effects, weights=weights)) ** 2
        mean_squares = np.maximum([between, within], 1e-9) / self._degrees
        return float(mean_squares[0] / mean_squares[1])

    def _by_cluster(self, values: Floats) -> Floats:
        return np.bincount(self.cluster, values).astype(float)


def dependence_of(layout: Layout, level: Floats, size: Floats) -> tuple[Dependence, Floats]:
    """From the rows' normal scores and their squares. Then each row's working factor."""
    of_level = layout.correlations(level)
    correlation = float(np.median(of_level))
    factors = layout.working_factors(correlation)
    of_size = layout.shared(float(np.median(layout.correlations(size, 2))), 2)
    quantiles = []
    for shared in map(layout.shared, of_level):
        # Normal scores pass their correlation to their squares. Clusters may also differ in size.
        in_squares = np.maximum(shared**2, of_size)
        by_order = enumerate([shared, in_squares, in_squares**1.5], start=1)
        quantiles.append([layout.dispersion(factors, each, order) for order, each in by_order])
    own, common = np.transpose(quantiles)
    allowance = common * 2 / (len(layout.unit) - 1)
    return Dependence(correlation, own + common + allowance, allowance), factors[layout.cells.kind]
