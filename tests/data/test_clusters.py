"""Clustered rows, against the one-way layout's closed forms and the clusters' own means."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import deconv_cvx as dc
from deconv_cvx._data.dependence import Layout

QUICK = {"solver": "newton", "penalty": "adaptive"}
NOISE, STUDY = stats.norm(scale=0.4), np.arange(160) // 8
_RNG = np.random.default_rng(40)
X = _RNG.normal(size=20)[STUDY] + _RNG.normal(0, 0.5, 160)
Y = _RNG.normal(X, 0.4)
MEANS = Y.reshape(20, 8).mean(axis=1)
STUDENTS = stats.ttest_1samp(MEANS, 0).confidence_interval(0.9)


@pytest.fixture(scope="module")
def clustered():
    return dc.deconvolve(Y, NOISE, clusters=STUDY, **QUICK)


@given(st.integers(0, 1000), st.integers(2, 6), st.floats(0.3, 3))
def test_the_correlations_are_those_that_the_f_test_of_a_balanced_layout_gives(seed, size, sd):
    rng = np.random.default_rng(seed)
    table = rng.normal(rng.normal(0, sd, (12, 1)), size=(12, size))
    labels, ones = np.arange(12).repeat(size), np.ones(12 * size)
    ratio = stats.f_oneway(*table).statistic / stats.f(11, 12 * (size - 1)).median()
    found = np.median(Layout.of(labels, ones, ones / 2).correlations(table.ravel()))
    assert found == pytest.approx(max((ratio - 1) / (ratio + size - 1), 0), abs=0.015)


def test_the_fit_is_the_certified_one_for_the_working_weights(clustered):
    found = clustered.clusters
    weight = 1 / (1 + 7 * found.correlation)
    assert (found.count, found.effective_rows) == (20, pytest.approx(160 * weight))
    assert found.correlation == pytest.approx(
        1 - Y.reshape(20, 8).var(1, ddof=1).mean() / Y.var(), abs=0.06
    )
    same = dc.deconvolve(Y, NOISE, weights=np.full(160, weight), **QUICK)
    assert clustered.certificate.certified
    assert (clustered.lam, clustered.objective) == pytest.approx((same.lam, same.objective), 1e-3)
    assert "n=160, clusters=20, intraclass_correlation=0." in repr(clustered)


def test_certify_and_formulate_pose_the_same_problem(clustered):
    options = {"clusters": STUDY, "lam": clustered.lam, "penalty": clustered.penalty}
    audit = dc.certify(clustered.spline, Y, NOISE, **options)
    assert audit.objective == pytest.approx(clustered.objective, abs=1e-4)
    posed = dc.formulate(Y, NOISE, **options).problem
    assert posed.solve("CLARABEL") == pytest.approx(clustered.objective, abs=0.01)


@pytest.mark.parametrize("route", ["draws", "profile", "bootstrap"])
def test_the_means_interval_is_that_of_the_clusters_means(clustered, route):
    fit = pickle.loads(pickle.dumps(clustered))
    made = {
        "draws": lambda: fit.draws(300, rng=0),
        "profile": fit.profile,
        "bootstrap": lambda: fit.bootstrap(60, rng=0, lam=fit.lam / 100),
    }
    assert made[route]().mean(0.9) == pytest.approx(STUDENTS, abs=0.2 * np.ptp(STUDENTS))


def test_rows_that_are_copies_tell_what_one_of_each_does():
    single = dc.deconvolve(MEANS, NOISE, **QUICK)
    copies = dc.deconvolve(MEANS[STUDY], NOISE, clusters=STUDY, **QUICK)
    assert copies.clusters.effective_rows == pytest.approx(20, abs=0.2)
    assert copies.ppf([0.1, 0.5, 0.9]) == pytest.approx(single.ppf([0.1, 0.5, 0.9]), abs=0.05)


def test_a_huge_cluster_does_not_outvote_the_others(rng):
    y, labels = np.append(Y, rng.normal(3, 0.64, 1000)), np.append(STUDY, np.full(1000, 20))
    fit = dc.deconvolve(y, NOISE, clusters=labels, **QUICK)
    assert fit.mean() == pytest.approx(np.append(MEANS, 3).mean(), abs=0.1)


def test_clusters_of_one_row_change_nothing():
    plain, named = (dc.deconvolve(Y, NOISE, clusters=c, **QUICK) for c in (None, np.arange(160)))
    assert (plain.objective, plain.clusters) == (named.objective, None)
    assert plain.draws(39, rng=0).std() == named.draws(39, rng=0).std()


def test_whole_weights_are_repeated_rows(rng):
    times = rng.integers(0, 3, 160)
    weighted = dc.deconvolve(Y, NOISE, clusters=STUDY, weights=times, **QUICK)
    repeated = dc.deconvolve(Y.repeat(times), NOISE, clusters=STUDY.repeat(times), **QUICK)
    assert weighted.objective == pytest.approx(repeated.objective, abs=2e-3)


def test_the_order_of_the_rows_and_the_kind_of_label_do_not_matter(clustered, rng):
    order = rng.permutation(160)
    labels = pd.Categorical([f"study {k}" for k in STUDY[order]])
    fit = dc.deconvolve(Y[order], NOISE, clusters=labels, **QUICK)
    assert fit.objective == pytest.approx(clustered.objective, abs=2e-3)


def test_a_check_does_not_take_one_clusters_luck_for_a_trend():
    rng = np.random.default_rng(3)
    labels, se = np.arange(600) // 100, np.repeat(np.linspace(0.2, 0.6, 6), 100)
    y = rng.normal(rng.normal(np.array([0, -1, 0.5, 1, -0.5, 1])[labels]), se)
    with pytest.warns(dc.DataWarning, match="level rises"):
        dc.deconvolve(y, stats.norm(scale=se), **QUICK)
    assert dc.deconvolve(y, stats.norm(scale=se), clusters=labels, **QUICK).check().passed


KINDS = {
    "counts": lambda rng: (rng.binomial(40, special.expit(X)), dc.Binomial(40), {}),
    "censored": lambda _: (dc.Intervals(np.where(Y < -1, -np.inf, Y), Y.clip(-1)), NOISE, {}),
    "replicates": lambda rng: (*dc.from_replicates(rng.normal(X, 0.5, (2, 160)).T), {}),
    "a law": lambda _: (Y, dc.Conditional(lambda x: stats.norm(x, 0.4)), {}),
    "truncated": lambda _: (Y, NOISE, {"truncation": dc.Truncation(Y.min() - 2)}),
    "a mass": lambda _: (Y, NOISE, {"point_masses": [0]}),
    "a mode": lambda _: (Y, NOISE, {"shape": dc.shapes.Unimodal(0)}),
    "unknown": lambda _: (Y, dc.Unknown(lambda s: stats.norm(scale=s), s=(0.3, 0.5)), {}),
}


@pytest.mark.filterwarnings("ignore:The data may not identify")
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_row_shows_the_same_correlation(clustered, kind, rng):
    y, noise, options = KINDS[kind](rng)
    fit = dc.deconvolve(y, noise, clusters=STUDY, **options, **QUICK)
    assert fit.certificate.certified
    assert fit.clusters.correlation == pytest.approx(clustered.clusters.correlation, abs=0.1)
    medians = fit.draws(20, rng=0).values(lambda d: d.cdf(fit.median()))
    assert medians.std() > 1.2 * 0.5 / 160**0.5


def test_adjust_finds_the_correlation_that_its_trend_leaves(clustered, rng):
    own = rng.normal(size=160)
    result = dc.adjust(Y + 3 * own, NOISE, {"own": own}, clusters=STUDY, solver="newton")
    assert result.clusters.correlation == pytest.approx(clustered.clusters.correlation, abs=0.05)
    assert "clusters=20" in repr(result)


def test_adjusts_draws_know_that_a_covariate_came_by_cluster(rng):
    y = rng.normal(MEANS[STUDY], 0.5)
    result = dc.adjust(y, NOISE, {"level": MEANS[STUDY]}, clusters=STUDY, solver="newton")
    width = np.ptp(result.draws(200, rng=0).mean(0.9))
    assert width == pytest.approx(np.ptp(STUDENTS), rel=0.25)


def test_few_clusters_get_a_warning():
    with pytest.warns(dc.DataWarning, match="only 4 labels"):
        dc.deconvolve(Y, NOISE, clusters=STUDY // 5, **QUICK)


CALLS = {
    "deconvolve": lambda y, c: dc.deconvolve(y, NOISE, clusters=c),
    "adjust": lambda y, c: dc.adjust(y, NOISE, {"x": X}, clusters=c),
    "regress": lambda y, c: dc.regress(X, y, NOISE, clusters=c),
    "compare_groups": lambda y, c: dc.compare_groups(y, NOISE, STUDY % 2, clusters=c),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (np.zeros(160), "one label for all"),
        (np.append(STUDY[1:], np.nan), "missing or blank"),
        ([*map(str, STUDY[1:]), " "], "missing or blank"),
        ([*STUDY[1:], None], "missing or blank"),
        (STUDY[1:], "y has 160 rows"),
        ("study", "not its name"),
        (pd.Series(STUDY, index=np.arange(160) + 1), "different labels"),
    ],
)
def test_bad_labels_are_refused(call, labels, message):
    with pytest.raises(ValueError, match=f"clusters.*{message}"):
        CALLS[call](pd.Series(Y), labels)


def test_rows_without_a_label_can_be_omitted(clustered):
    y, labels = np.append(Y, 50), np.append(STUDY, np.nan)
    fit = dc.deconvolve(y, NOISE, clusters=labels, nan_policy="omit", **QUICK)
    assert fit.objective == pytest.approx(clustered.objective, abs=2e-3)
