"""Certified density deconvolution: from y = x + error, recover the distribution of x."""

import sys

from deconv_cvx import _storage, constraints, paper, shapes, study
from deconv_cvx._adjust.api import adjust
from deconv_cvx._adjust.moderators import WaldTest
from deconv_cvx._adjust.result import Adjusted, Effect
from deconv_cvx._api.entry_points import certify, deconvolve
from deconv_cvx._api.fit import Fit
from deconv_cvx._api.portable import PortableFit, from_json
from deconv_cvx._certificate.verdict import Certificate
from deconv_cvx._checks.misfit import Check
from deconv_cvx._data.clusters import Clusters
from deconv_cvx._data.truncation import Truncation
from deconv_cvx._distribution.density import Band
from deconv_cvx._exceptions import DataWarning, DeconvolutionError, UncertifiedWarning
from deconv_cvx._groups.api import compare_groups
from deconv_cvx._groups.contrast import Contrast
from deconv_cvx._groups.result import Groups
from deconv_cvx._inference.bootstrap import Bootstrap
from deconv_cvx._inference.draws import Draws
from deconv_cvx._inference.posterior import Posterior, Ranks
from deconv_cvx._inference.profile import Profile
from deconv_cvx._inference.report import FitSummary
from deconv_cvx._input.intervals import Intervals
from deconv_cvx._joint.api import deconvolve_joint
from deconv_cvx._joint.certificate import JointCertificate
from deconv_cvx._joint.draws import JointDraws
from deconv_cvx._joint.posterior import JointPosterior
from deconv_cvx._joint.result import JointFit
from deconv_cvx._joint.smoothing import JointSmoothing
from deconv_cvx._model.penalty import Penalty
from deconv_cvx._model.subject_to import Cdf, ConstraintResult, Moment
from deconv_cvx._noise.additive import ErrorSample
from deconv_cvx._noise.conditional import Conditional
from deconv_cvx._noise.counts import Binomial, Poisson
from deconv_cvx._noise.replicates import from_replicates
from deconv_cvx._noise.response import Response
from deconv_cvx._noise.standard_errors import StandardErrors
from deconv_cvx._noise.unknown import EmpiricalNull, Unknown
from deconv_cvx._outer.estimate import Estimate
from deconv_cvx._regress.fitting import regress
from deconv_cvx._regress.result import Prediction, Regression
from deconv_cvx._research.benchmark import Benchmark, benchmark
from deconv_cvx._research.finite import FiniteProblem
from deconv_cvx._research.formulation import Formulation, formulate
from deconv_cvx._research.placement_comparison import compare_placements
from deconv_cvx._research.solver_comparison import compare_solvers

__version__ = "0.5.0"

__all__ = [
    "Adjusted",
    "Band",
    "Benchmark",
    "Binomial",
    "Bootstrap",
    "Cdf",
    "Certificate",
    "Check",
    "Clusters",
    "Conditional",
    "ConstraintResult",
    "Contrast",
    "DataWarning",
    "DeconvolutionError",
    "Draws",
    "Effect",
    "EmpiricalNull",
    "ErrorSample",
    "Estimate",
    "FiniteProblem",
    "Fit",
    "FitSummary",
    "Formulation",
    "Groups",
    "Intervals",
    "JointCertificate",
    "JointDraws",
    "JointFit",
    "JointPosterior",
    "JointSmoothing",
    "Moment",
    "Penalty",
    "Poisson",
    "PortableFit",
    "Posterior",
    "Prediction",
    "Profile",
    "Ranks",
    "Regression",
    "Response",
    "StandardErrors",
    "Truncation",
    "UncertifiedWarning",
    "Unknown",
    "WaldTest",
    "adjust",
    "benchmark",
    "certify",
    "compare_groups",
    "compare_placements",
    "compare_solvers",
    "constraints",
    "deconvolve",
    "deconvolve_joint",
    "formulate",
    "from_json",
    "from_replicates",
    "paper",
    "regress",
    "shapes",
    "study",
]


_storage.answer_for_former_modules(sys.modules[__name__], shapes, study)
