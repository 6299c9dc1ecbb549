"""A fit without its rows: all that new rows need of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._api.json_format import Contents, contents_of, text_of
from deconv_cvx._data.observations import Observations
from deconv_cvx._data.reading import Precedent, held_out_rows, new_rows, with_tables
from deconv_cvx._data.truncation import Truncation
from deconv_cvx._distribution.density import Density, Number
from deconv_cvx._inference.posterior import Allowance, Posterior
from deconv_cvx._inference.score import mean_log_likelihood
from deconv_cvx._input.intervals import Intervals
from deconv_cvx._kernels.base import Limits
from deconv_cvx._noise.unknown import Unknown
from deconv_cvx._outer.estimate import Estimate
from deconv_cvx._storage import stored
from deconv_cvx._tables import Named
from deconv_cvx._types import Floats, ignoring_underflow


@stored("PortableFit")
class PortableFit(Density):
    """A fit without its rows, made by `from_json`. It behaves like a frozen scipy distribution.

    It has no certificate, draws or check, because those need the rows.
    """

    _limits: Limits
    _allowance: Allowance | None
    _parameters: tuple[tuple[str, Estimate], ...]
    _precedent: Precedent

    def __repr__(self) -> str:
        return f"PortableFit(mean={self.mean():.4g}, var={self.var():.4g})"

    @property
    def parameters(self) -> Named[Estimate]:
        """By name, those of an `Unknown` noise or truncation."""
        return Named(self._parameters)

    @overload
    def posterior(self, y: Number, *, noise: Any) -> Posterior[float]: ...
    @overload
    def posterior(self, y: ArrayLike | Intervals, *, noise: Any) -> Posterior[Floats]: ...
    @ignoring_underflow
    def posterior(self, y: Any, *, noise: Any = None) -> Posterior[Any]:
        """The distribution of each new row's true value, as `Fit.posterior` gives it.

        Parameters
        ----------
        y : array_like or Intervals
            New observations.
        noise : as for `deconvolve`
            Their noise, which is always needed, as the text holds none.

        Returns
        -------
        Posterior
        """
        data, scalar = new_rows(self._precedent, y, self._settled(noise))
        return Posterior(self._plain(), self._with_tables(data), scalar, self._allowance)

    @ignoring_underflow
    def score(
        self,
        y: ArrayLike | Intervals,
        *,
        noise: Any = None,
        truncation: Truncation | Unknown | None = None,
        weights: ArrayLike | None = None,
        nan_policy: str = "raise",
    ) -> float:
        """The mean log-likelihood of held-out rows, as `Fit.score` gives it. It needs `noise`."""
        noise, truncation = self._settled(noise), self._settled(truncation)
        data = held_out_rows(self._precedent, y, noise, truncation, weights, nan_policy)
        return mean_log_likelihood(self._pieces, self._allowance, self._with_tables(data))

    def to_json(self) -> str:
        """The same text as `Fit.to_json` gave."""
        parts = self._limits, self._allowance, self._parameters, self._precedent
        return text_of(Contents(self._plain(), *parts))

    def _settled(self, given: Any) -> Any:
        """An `Unknown` at the estimates of its parameters, and anything else as it is."""
        if isinstance(given, Unknown) and given._ranges.keys() <= self.parameters.keys():
            return given._at({name: each.value for name, each in self._parameters})
        return given

    def _with_tables(self, data: Observations) -> Observations:
        return with_tables(data, self._limits, np.array(self.support()), tuple(self.point_masses))

    @classmethod
    def _holding(cls, contents: Contents) -> PortableFit:
        density = contents.density
        return cls(
            density._knots,
            density._coefficients,
            _unit=density._unit,
            _masses=density._masses,
            _limits=contents.limits,
            _allowance=contents.allowance,
            _parameters=contents.parameters,
            _precedent=contents.precedent,
        )


def from_json(
    text: str | bytes, *, chance: Callable[[Floats], ArrayLike] | None = None
) -> PortableFit:
    """Open a fit that `Fit.to_json` wrote. The text holds only numbers and names, and runs no code.

    Parameters
    ----------
    text : str or bytes
        The text itself, and not the name of its file.
    chance : callable, optional
        If the fit had ``Truncation(chance=...)``, that function, which text cannot hold. Only
        `posterior` and `score` need it.

    Returns
    -------
    PortableFit
        The distribution, with scipy's methods, and with `posterior` and `score` for new rows.

    Raises
    ------
    ValueError
        If the text is damaged, is too long, or comes from a later version of the format.

    Examples
    --------
    >>> import numpy as np, scipy.stats, deconv_cvx as dc
    >>> noise = scipy.stats.norm(scale=0.5)
    >>> fit = dc.deconvolve(np.random.default_rng(0).normal(size=200), noise)
    >>> shared = dc.from_json(fit.to_json())
    >>> print(shared.posterior(1.0, noise=noise).mean() == fit.posterior(1.0).mean())
    True
    """
    contents = contents_of(text)
    precedent = contents.precedent
    if chance is not None:
        if not precedent.by_chance:
            raise ValueError("chance was given, but this fit was made without one; drop it.")
        precedent = replace(precedent, chance=Truncation(chance=chance)._chance)
    return PortableFit._holding(contents._replace(precedent=precedent))
