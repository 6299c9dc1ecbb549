"""What a stored object of each public kind must go on answering."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import special, stats

import deconv_cvx as dc

# Fields that no object in format 1 had. Later ones are left out of both formats' answers.
ADDED = {
    "Intervals": {"_unit", "_labels", "_closed", "_name"},
    "Points": {"_unit"},
    "Certificate": {"mode", "tangent", "conditions", "max_density"},
    "SolverRecord": {"distance", "objective_error", "violation", "multiplier_error"},
    "PlacementRecord": {"against_shape", "density_error", "objective_error"},
}
X = np.array([0.5, 1.5, 3.0])


def answers(thing):
    """A flat list of the numbers and words that `thing` gives through its first public methods."""
    if isinstance(thing, dc.Fit):
        curve = [] if thing.selection is None else [*thing.selection.lams, thing.selection.rule]
        return [
            *thing.pdf(X),
            *thing.ppf([0.1, 0.9]),
            *thing.observed_cdf(X),
            thing.lam,
            thing.objective,
            thing.solver,
            *answers(thing.certificate),
            *answers(thing.refinement),
            *curve,
        ]
    if isinstance(thing, dc.Posterior):
        return answers([thing.mean(), thing.std(), thing.cdf(1.5), thing.interval(0.8)])
    if isinstance(thing, dc.Bootstrap):
        return answers([thing.pdf(X), thing.ppf(0.5), thing.failures, thing.lam])
    if isinstance(thing, dc.paper.PaperFit):
        return [*thing.pdf(X), thing.lam, thing.objective]
    if isinstance(thing, dc.ErrorSample):
        return list(thing.errors)
    if isinstance(thing, str):
        return [thing]
    if isinstance(thing, np.ndarray):
        return list(thing.ravel())
    if isinstance(thing, Sequence):
        return [value for part in thing for value in answers(part)]
    if dataclasses.is_dataclass(thing):
        names = [field.name for field in dataclasses.fields(thing)]
        return answers(
            [
                getattr(thing, name)
                for name in names
                if name not in ADDED.get(type(thing).__name__, ())
            ]
        )
    return [thing]


def format_2_answers(thing):
    """Those, and what it gives through the methods and fields that came with format 2."""
    if isinstance(thing, dc.Fit):
        rest = [*thing.point_masses, *thing.point_masses.values(), *format_2_answers(thing.penalty)]
        rest += [repr(thing.shape), str(thing.certificate), thing.observed_pdf(X), thing.sf(X)]
        return answers([thing, rest, thing.posterior().mean()])
    if isinstance(thing, dc.Posterior):
        return answers([thing, thing.pmf(0), thing.lfsr(), thing.sf(0.4)])
    if isinstance(thing, dc.Penalty):
        return answers([thing.breaks, thing.weights, thing(X)])
    if isinstance(thing, dc.Binomial | dc.Poisson):
        return answers([repr(thing), getattr(thing, "trials", getattr(thing, "exposure", None))])
    if isinstance(thing, dc.Formulation):
        return answers([thing.spline()(X), thing.cdf(X).value, *thing.point_masses().values()])
    if isinstance(thing, dc.Profile):
        return [thing.lam]
    return answers(thing)


def growing(x, size):
    """Stored fits name this function and the next, so they stay in this module."""
    return stats.norm(x, size * (1 + np.abs(x) / 3))


def completeness(x):
    return 0.9 * special.expit(2 * (x - 1))


def format_3_answers(thing):
    """Those, and what it gives through the methods and fields that came with format 3."""
    if isinstance(thing, dc.Adjusted):
        rest = [thing.location, thing.scale, thing.link, list(thing.coefficients.values())]
        return answers([thing.cdf(X), rest, thing.posterior().mean(), thing.fit, repr(thing)])
    if isinstance(thing, dc.Fit):
        rest = [thing.share_seen, thing.seen.mean(), thing.check().residuals]
        return answers([format_2_answers(thing), rest, repr(thing)])
    if isinstance(thing, dc.Posterior):
        return answers([format_2_answers(thing), thing.svalue()])
    if isinstance(thing, dc.Truncation):
        chances = thing.chance(X) if thing.chance else []
        return answers([repr(thing), thing.low, thing.high, thing.outside, chances])
    if isinstance(thing, dc.Conditional):
        return answers([repr(thing), list(thing.columns.values()), thing.law(1, size=1).std()])
    if isinstance(thing, dc.Response):
        return answers([repr(thing), thing.matrix, thing.edges])
    if isinstance(thing, dc.StandardErrors):
        return answers([repr(thing), thing.se, thing.df])
    return format_2_answers(thing)


def scaled_error(factor):
    """A stored `Unknown` names this function, so it stays in this module."""
    return stats.norm(scale=factor)


def format_4_answers(thing):
    """Those, and what it gives through the classes, methods and fields that came with format 4."""
    if isinstance(thing, dc.Regression):
        estimates = [*thing.coefficients.values(), *thing.naive.values()]
        rest = [list(thing.coefficients), thing.predict(X), thing.posterior().mean()]
        return answers([[format_4_answers(each) for each in [*estimates, thing.fit]], rest])
    if isinstance(thing, dc.Estimate):
        return [thing.value, thing.se, *thing.interval(0.8)]
    if isinstance(thing, dc.Draws):
        bands = [thing.cdf(X, 0.5), thing.mean(0.5), thing.std(0.5), thing.share_seen(0.5)]
        return answers([bands, thing.predictive.cdf(X), thing.posterior().mean(), len(thing)])
    if isinstance(thing, dc.Bootstrap):
        return answers([thing.pdf(X, 0.5), thing.mean(0.5), thing.failures, thing.lam])
    if isinstance(thing, dc.Fit):
        parameters = [format_4_answers(each) for each in thing.parameters.values()]
        rest = [list(thing.parameters), thing.certificate.conditions]
        return answers([format_3_answers(thing), parameters, rest])
    if isinstance(thing, dc.Posterior):
        index = thing.to_frame().index
        return answers(
            [format_3_answers(thing), list(map(repr, index[:3])), repr(list(index.names))]
        )
    if isinstance(thing, dc.Unknown):
        return [repr(thing)]
    if isinstance(thing, dc.Formulation):
        values = [thing.log_likelihood.value, thing.roughness.value, thing.problem.objective.value]
        duals = [each.dual_value for each in thing.problem.constraints]
        return answers([format_2_answers(thing), values, duals, str(thing.problem.status)])
    if isinstance(thing, dc.ErrorSample) and hasattr(thing, "subjects"):
        return answers([thing, list(map(repr, thing.subjects))])
    if hasattr(thing, "ppf") and not isinstance(thing, dc.Adjusted | dc.Profile):
        return answers([thing.cdf(X), thing.mean(), thing.std()])
    return format_3_answers(thing)
