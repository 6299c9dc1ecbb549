"""The result of a joint fit."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._inference.report import FitSummary, draws_needed
from deconv_cvx._input.arguments import generator, whole_number
from deconv_cvx._joint.certificate import JointCertificate
from deconv_cvx._joint.draws import JointDraws
from deconv_cvx._joint.matrices import correlations, diagonal
from deconv_cvx._joint.mixture import Mixture
from deconv_cvx._joint.normal import NormalModel
from deconv_cvx._joint.plots import plot_joint
from deconv_cvx._joint.posterior import JointPosterior
from deconv_cvx._joint.reading import Errors, new_rows
from deconv_cvx._joint.regression import regression_of
from deconv_cvx._joint.reporting import summary_of
from deconv_cvx._joint.rows import Name, Rows
from deconv_cvx._joint.sampler import MomentSampler, PopulationSampler
from deconv_cvx._joint.smoothing import JointSmoothing
from deconv_cvx._limits import MAX_DRAWS
from deconv_cvx._outer.estimate import Estimate
from deconv_cvx._parallel import Map, mapper
from deconv_cvx._storage import stored
from deconv_cvx._tables import Named, as_keywords, html, text
from deconv_cvx._types import frozen, ignoring_underflow

# Each batch of draws has its own seed, whoever runs it.
_BATCH = 50


@stored("JointFit")
class JointFit(Mixture):
    """The joint distribution of several columns' true values, made by `deconvolve_joint`.

    It is a mixture of normals, with these `masses` about the `atoms`, whose covariance is
    ``smoothing.kernel``. Results are in the order of the `columns`, and in their units.

    Attributes
    ----------
    certificate : JointCertificate
    smoothing : JointSmoothing
    log_likelihood : float
        That of the cells that were measured.
    solver : str
        Who solved for the masses. It is "newton" if the problem was too large for a conic solver.
    """

    certificate: JointCertificate
    smoothing: JointSmoothing
    log_likelihood: float
    solver: str
    _rows: Rows
    _normal: NormalModel

    def __repr__(self) -> str:
        return f"{self._heading}\n{text(self.columns, self._table)}"

    def _repr_html_(self) -> str:
        return html(self._heading, self.columns, self._table)

    @property
    def _heading(self) -> str:
        parts = {
            "n": f"{self._rows.total_counted:,.10g}",
            "atoms": len(self._masses),
            "solver": repr(self.solver),
            "certified": self.certificate.certified,
        }
        return f"JointFit({as_keywords(parts)})"

    @property
    def _table(self) -> dict[str, Any]:
        spread = diagonal(self._covariance) > 0
        matrix = np.where(np.outer(spread, spread), correlations(self._covariance), np.nan)
        pairs = zip(self.columns, matrix.round(3), strict=True)
        return {"mean": self.mean(), "sd": self.std()} | {f"corr with {k}": r for k, r in pairs}

    @ignoring_underflow
    def posterior(
        self,
        y: Any = None,
        se: Any = None,
        *,
        correlation: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
    ) -> JointPosterior:
        """The distribution of each row's true values, given all its readings.

        Parameters
        ----------
        y : table or row, optional
            New rows, in place of the fitted ones. A data frame's columns are matched by name. A
            cell that is NaN is predicted from the rest of its row.
        se, correlation, covariance
            The new rows' errors, as for `deconvolve_joint`. They may be left out if all the fitted
            rows have the same errors, and the new ones have those too.

        Returns
        -------
        JointPosterior

        Examples
        --------
        >>> import numpy as np, deconv_cvx as dc
        >>> rng = np.random.default_rng(0)
        >>> y = rng.normal(size=(300, 1)) + rng.normal(0, 0.5, (300, 2))
        >>> fit = dc.deconvolve_joint(y, 0.5)
        >>> print(fit.posterior([1.25, np.nan]).mean().round())
        [1. 1.]
        """
        errors = Errors(se, correlation, covariance)
        if y is not None:
            return JointPosterior(self._plain(), *new_rows(y, errors, self._rows, self._columns))
        if errors.given:
            raise TypeError("se, correlation and covariance are those of new rows; pass y too.")
        return JointPosterior(self._plain(), self._rows)

    @ignoring_underflow
    def regression(self, column: Name, *, rng: Any = None) -> Named[Estimate]:
        """The least-squares line of one column's true values on the true values of all the others.

        Parameters
        ----------
        column : str or int
            The outcome, by its name or its position.
        rng : int or numpy.random.Generator, optional
            For the draws that give the intervals.

        Returns
        -------
        mapping
            An `Estimate` for "intercept", for each other column's slope under its name, and for
            "scatter", which is the sd of the true values about the line. It has ``to_frame()``.

        Warns
        -----
        DataWarning
            If the other columns' true values have no spread along some direction. The intercept
            and the slopes are then NaN, with infinite intervals.

        Examples
        --------
        >>> import numpy as np, deconv_cvx as dc
        >>> rng = np.random.default_rng(0)
        >>> x = rng.normal(size=300)
        >>> y = {"dose": rng.normal(x, 0.5), "response": rng.normal(2 * x, 0.5)}
        >>> line = dc.deconvolve_joint(y, 0.5).regression("response", rng=0)
        >>> round(line["dose"].value)
        2
        """
        outcome = self._columns.position(column)
        sampler = MomentSampler.of(self._rows.merged(), self._normal, self)
        return regression_of(self, outcome, sampler, generator(rng))

    @ignoring_underflow
    def draws(self, size: int = 400, *, rng: Any = None, workers: int | Map = 1) -> JointDraws:
        """Draw populations that the data cannot tell apart, for intervals on any statistic.

        Parameters
        ----------
        size : int
            How many to draw.
        rng : int or numpy.random.Generator, optional
            The same seed gives the same draws, with any `workers`.
        workers : int or map-like callable
            The number of processes, with -1 for all; or a function such as ``pool.map``.

        Returns
        -------
        JointDraws

        Examples
        --------
        >>> import numpy as np, deconv_cvx as dc
        >>> y = np.random.default_rng(0).normal(size=(300, 2))
        >>> low, high = dc.deconvolve_joint(y, 0.5).draws(100, rng=0).corr()
        >>> print(low[0, 1] < 0 < high[0, 1])
        True
        """
        size, rng = whole_number(size, "size", 2, MAX_DRAWS), generator(rng)
        rows = self._rows.merged()
        sampler = PopulationSampler.of(rows, self._normal, self._plain(), rng)
        sizes = np.diff(np.r_[0:size:_BATCH, size]).tolist()
        jobs = [(each, int(rng.integers(2**63))) for each in sizes]
        with mapper(workers, sampler.batch) as run:
            populations = tuple(each for batch in run(jobs) for each in batch)
        variances = np.where(rows.seen, diagonal(rows.errors), np.nan)
        noise = np.sqrt(np.nanmedian(variances, axis=0)) * self._columns.scales
        return JointDraws(populations, frozen(noise))

    @ignoring_underflow
    def summary(self, *, confidence: float = 0.95, rng: Any = None) -> FitSummary:
        """One table to report, as `Fit.summary` gives, for each column and each correlation.

        Returns
        -------
        FitSummary
        """
        draws = self.draws(draws_needed(confidence), rng=rng)
        return summary_of(self, self._rows, draws, self.certificate, confidence)

    @ignoring_underflow
    def plot(self, ax: Any = None) -> Any:
        """Draw the contours that hold 50%, 80% and 95% of the true values, over the data.

        A few rows have the ellipse of one standard error. More than two columns give a corner
        plot, with each column's own density on the diagonal.

        Parameters
        ----------
        ax : matplotlib axes, optional
            For d > 2 columns, a d by d array of them.

        Returns
        -------
        The axes, or their array.
        """
        return plot_joint(self, self._rows, ax)

    def _plain(self) -> Mixture:
        return Mixture(self._columns, self._places, self._masses, self._kernel)
