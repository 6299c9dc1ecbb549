"""Regressions of clustered rows, against those of one row for each cluster."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats

import deconv_cvx as dc

NOISE = stats.norm(scale=0.5)


def test_outcomes_that_share_a_noisy_x_tell_what_their_means_do(rng):
    x, town = rng.normal(size=80), np.arange(800) // 10
    y, outcome = rng.normal(x, 0.5), rng.normal(x[town])
    shared = pickle.loads(pickle.dumps(dc.regress(outcome, y[town], NOISE, clusters=town)))
    means = dc.regress(outcome.reshape(80, 10).mean(axis=1), y, NOISE)
    theirs = means.coefficients["x"].interval()
    assert shared.coefficients["x"].interval() == pytest.approx(theirs, abs=0.25 * np.ptp(theirs))
    bands = (np.ptp(each.predict(1.0).interval) for each in (shared, means))
    assert next(bands) == pytest.approx(next(bands), rel=0.3)
    assert shared.clusters.effective_rows == pytest.approx(80, abs=1)
    assert "n=800, clusters=80" in repr(shared)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_an_exact_x_has_the_usual_cluster_robust_errors(family, rng):
    school, treated = np.arange(600) // 6, np.arange(600) < 300
    x = rng.normal(size=600)
    eta = x + treated + rng.normal(size=100)[school]
    outcome = rng.normal(eta) if family == "gaussian" else rng.random(600) < special.expit(eta)
    found = dc.regress(
        outcome, x, stats.norm(scale=0), {"treated": treated}, family=family, clusters=school
    )
    law = getattr(sm.families, family.title())()
    glm = sm.GLM(1.0 * outcome, np.c_[np.ones(600), x, treated], law)
    theirs = glm.fit(cov_type="cluster", cov_kwds={"groups": school})
    for ours in found.coefficients, found.naive:
        frame = ours.to_frame()[:3]
        assert frame.value.to_numpy() == pytest.approx(theirs.params, abs=0.01)
        assert frame.se.to_numpy() == pytest.approx(theirs.bse, rel=0.06)


def test_clusters_of_one_row_change_nothing(y, rng):
    outcome = rng.normal(y)
    plain, named = (dc.regress(outcome, y, NOISE, clusters=c) for c in (None, np.arange(150)))
    assert plain.to_frame().equals(named.to_frame())


def test_one_cluster_is_refused_if_missing_outcomes_leave_no_other(y):
    labels = np.arange(150) // 30
    with pytest.raises(ValueError, match="one label for all"):
        dc.regress(np.where(labels, np.nan, y), y, NOISE, clusters=labels, nan_policy="omit")
