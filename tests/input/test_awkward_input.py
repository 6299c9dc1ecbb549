"""Valid input in awkward forms gets the right answer, or an error of ours that is true."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse, stats

import deconv_cvx as dc

RNG = np.random.default_rng(6)
FRAME = pd.DataFrame({"age": RNG.normal(50, 9, 120), "dose": RNG.integers(0, 3, 120) * 1.0})
FRAME["site"] = RNG.choice(["north", "south"], 120)
Y, NOISE = RNG.normal(FRAME.age / 10 + FRAME.dose), stats.norm(scale=0.5)


def adjusted(covariates):
    return dc.adjust(Y, NOISE, covariates, solver="newton")


@pytest.mark.parametrize("truncation", [None, dc.Truncation(1.96)])
def test_a_law_is_never_asked_outside_the_support(rng, truncation):
    z = np.abs(rng.normal((rng.random(400) < 0.5) * rng.gamma(6, 0.5, 400)))
    z = z[z > 1.96] if truncation else z
    asked = []

    def law(x):
        asked.append(x.min(initial=0))
        return stats.foldnorm(x)

    options = {"support": (0, np.inf), "boundary": "free", "point_masses": [0]}
    fit = dc.deconvolve(z, dc.Conditional(law), truncation=truncation, **options)
    assert fit.certificate.certified
    assert fit.check().passed
    assert np.isfinite(fit.posterior().mean()).all()
    assert min(asked) == 0


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs a newer scipy")
@pytest.mark.parametrize("point_masses", [None, [0, 1]])
def test_a_law_that_fails_on_the_very_end_takes_its_limit(rng, point_masses):
    counts = rng.binomial(12, rng.beta(0.7, 0.7, 200))
    options = {"support": (0, 1), "lam": 1e-3, "point_masses": point_masses}
    fit = dc.deconvolve(counts, dc.Conditional(lambda x: stats.Binomial(n=12, p=x)), **options)
    same = dc.deconvolve(counts, dc.Binomial(12), **options)
    assert fit.objective == pytest.approx(same.objective, abs=1e-3)


@pytest.mark.parametrize("name", ["x", "self", "law"])
def test_a_column_may_have_any_name(y, noise, name):
    law = dc.Conditional(lambda true, /, **sd: stats.norm(true, sd[name]), **{name: y * 0 + 0.5})
    fit, same = (dc.deconvolve(y, each, lam=1, support=(-2, 9)) for each in (law, noise))
    assert fit.objective == pytest.approx(same.objective, abs=1e-3)


@pytest.mark.parametrize(
    "matrix",
    [[[0.4], [0.6]], np.full((2, 3), 0.5), [[1.0, 1, 1]], [[0.1, 0.2, 0.4], [0.1, 0.2, 0.4]]],
)
def test_a_response_that_says_nothing_is_refused(matrix):
    bins, edges = np.arange(len(matrix)), np.arange(len(matrix[0]) + 1)
    with pytest.raises(ValueError, match="says nothing about the true value"):
        dc.deconvolve(bins, dc.Response(matrix, edges), weights=bins + 40)


@pytest.mark.parametrize("kinds", [("f4", "f8"), ("f8", "f4")])
@pytest.mark.parametrize("limits", [(1.3, 3.7), (1.1, 3.3)])
@pytest.mark.parametrize("outside", [False, True])
def test_single_precision_on_a_limit(y, noise, kinds, limits, outside):
    kept = np.r_[y[((y > limits[0]) & (y < limits[1])) != outside], limits]
    options = {"lam": 1, "support": (-1, 7)}
    exact = dc.deconvolve(
        kept, noise, truncation=dc.Truncation(*limits, outside=outside), **options
    )
    rule = dc.Truncation(*np.array(limits, kinds[1]), outside=outside)
    fit = dc.deconvolve(kept.astype(kinds[0]), noise, truncation=rule, **options)
    assert fit.objective == pytest.approx(exact.objective, abs=1e-3)


def test_covariates_in_other_containers():
    assert adjusted(pa.table(FRAME)).coefficients == adjusted(FRAME).coefficients
    numbers = FRAME[["age", "dose"]].to_numpy()
    for kind in sparse.csr_array, sparse.coo_matrix:
        assert adjusted(kind(numbers)).coefficients == adjusted(numbers).coefficients


def test_one_row_of_covariates():
    for frame in FRAME, FRAME[["age"]]:
        result = adjusted(frame)
        right = result.posterior().mean()[3]
        for row in FRAME.iloc[3], FRAME.iloc[3][::-1], frame.iloc[3].tolist():
            assert result.posterior(Y[3], covariates=row).mean() == pytest.approx(right)
    with pytest.raises(ValueError, match=r"the fit has \['age', 'dose', 'site'\]"):
        adjusted(FRAME).posterior(Y[3], covariates=FRAME.iloc[3][:2])


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"intercept": FRAME.age}, "named 'intercept'"),
        ({"site[south]": FRAME.age, "site": FRAME.site}, "two effects the name"),
        ({"a": (FRAME.age + 0.3) - FRAME.age}, "only by rounding"),
        (
            {"a": (FRAME.age.astype("f4") * np.float32(0.3)) / FRAME.age.astype("f4")},
            "only by rounding",
        ),
    ],
)
def test_covariates_that_would_mislead(covariates, message):
    with pytest.raises(ValueError, match=message):
        adjusted(covariates)


def test_a_covariate_with_a_large_offset_is_no_constant():
    slopes = [adjusted({"a": FRAME.age + shift}).coefficients["a"].location for shift in (0, 1.7e9)]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-4)
