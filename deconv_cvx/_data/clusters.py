"""Read the labels that sort the rows into clusters or groups."""

from dataclasses import replace
from typing import Any

import numpy as np

from deconv_cvx._data.observations import Observations
from deconv_cvx._exceptions import warn
from deconv_cvx._input.arguments import omits_missing
from deconv_cvx._input.columns import refuse_rows
from deconv_cvx._input.identifiers import Identifiers, read_identifiers
from deconv_cvx._input.labels import labels_of, refuse_misaligned
from deconv_cvx._storage import stored
from deconv_cvx._tables import as_keywords

# With fewer clusters than this, their scatter says little about that of all clusters.
_FEW = 5


@stored("Clusters")
class Clusters:
    """What the clusters cost in information, as in ``fit.clusters``.

    Attributes
    ----------
    count : int
        The number of clusters.
    correlation : float
        The intraclass correlation of the rows' normal scores, which include their noise.
    effective_rows : float
        How many independent rows would say as much about the mean.
    """

    count: int
    correlation: float
    effective_rows: float

    def __repr__(self) -> str:
        return f"Clusters({as_keywords(self._parts())})"

    def _parts(self) -> dict[str, str]:
        return {
            "clusters": str(self.count),
            "intraclass_correlation": f"{self.correlation:.2g}",
            "effective_n": f"{round(self.effective_rows, 1):.10g}",
        }


def clusters_of(data: Observations) -> Clusters | None:
    if data.clusters is None:
        return None
    correlation = data.dependence.correlation if data.dependence else 0.0
    return Clusters(cluster_count(data), correlation, float(data.counts.sum()))


def size_in_words(data: Observations) -> dict[str, str]:
    """For the head of a printed result."""
    clusters = clusters_of(data)
    return {"n": f"{data.stated_counts.sum():.10g}"} | (clusters._parts() if clusters else {})


def cluster_count(data: Observations) -> int:
    assert data.clusters is not None
    return int(np.count_nonzero(np.bincount(data.clusters[data.counts > 0])))


def labelled_rows(
    data: Observations, given: Any, argument: str, nan_policy: str, others: dict[str, Any]
) -> tuple[Observations, Identifiers]:
    """The rows that have a label, and the labels. The `others` are the other arguments' indexes."""
    ids = read_identifiers(given, argument, len(data), f"y has {len(data)} rows")
    refuse_misaligned(argument, labels_of(given), others)
    if not omits_missing(nan_policy):
        remedy = 'label every row, or pass nan_policy="omit" to leave those rows out'
        refuse_rows(ids.missing, argument, "is missing or blank", remedy)
    data = replace(data, present=data.present & ~ids.missing)
    if not data.counts.any():
        raise ValueError(f"{argument} is missing in every row that has a y; pass some labels.")
    misspelt = ids.misspelt(argument)
    if misspelt:
        warn(misspelt)
    return data, ids


def check_clusters(data: Observations) -> None:
    few = warning_about_clusters(data)
    if few:
        warn(few)


def warning_about_clusters(data: Observations) -> str | None:
    """The text of a warning if the clusters are few. A single one is refused."""
    count = _FEW if data.clusters is None else cluster_count(data)
    if count == 1:
        raise ValueError(
            "clusters has one label for all the rows, so nothing shows how clusters differ; pass "
            "labels that tell several apart, or drop clusters to describe this one alone."
        )
    if count >= _FEW:
        return None
    return (
        f"clusters has only {count} labels, too few to show how much clusters differ, so intervals "
        "may be far too wide or too narrow. If these are all the clusters of interest, treat them "
        "as groups, with compare_groups or as a covariate of adjust."
    )
