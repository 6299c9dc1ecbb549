"""A user's program, in which mypy and pyright must both see the real types. It is never run."""

from typing import assert_type

import deconv_cvx as dc


def use(fit: dc.Fit, boot: dc.Bootstrap) -> None:
    assert_type(fit.logpdf(x=1.0), float)
    assert_type(fit.ppf(0.5), float)
    assert_type(fit.observed_cdf(1.0), float)
    assert_type(fit.interval(0.9).low, float)
    assert_type(fit.posterior(1.0).var(), float)
    assert_type(boot.cdf(1.0).low, float)
    assert_type(boot.ppf(0.5).high, float)
    assert_type(fit.isf([0.1]).ndim + fit.posterior().sf(1).ndim + fit.rvs(3).ndim, int)


def report(fit: dc.Fit) -> None:
    assert_type(fit.summary().notes[0], str)
    assert_type(fit.draws().var().low + fit.score([1.0]), float)
    assert_type(dc.from_json(fit.to_json()).posterior(1.0, noise=dc.Poisson()).mean(), float)


def compare(groups: dc.Groups, trend: dc.Adjusted) -> None:
    assert_type(groups["a"], dc.Fit)
    assert_type(groups.contrast()["b"].interval().low, float)
    assert_type(trend.estimates["dose"].se + trend.test().pvalue, float)
