"""Groups, against separate fits; and their contrasts, against the classical tests of means."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import deconv_cvx as dc

NEWTON = {"solver": "newton"}
NOISE, ARM = stats.norm(scale=0.4), np.array(["b", "a"] * 60)
_RNG = np.random.default_rng(41)
X, SE = _RNG.normal(0.4 * (ARM == "b")), _RNG.uniform(0.2, 0.6, 120)
Y = _RNG.normal(X, 0.4)
COUNTS, TRIALS = _RNG.binomial(30, special.expit(X)), _RNG.integers(30, 33, 120)
ERRORS = _RNG.normal(0, 0.4, 30)


@pytest.fixture(scope="module")
def groups():
    return dc.compare_groups(Y, NOISE, pd.Series(ARM, name="arm"), **NEWTON)


# Each gives the arguments for some of the rows.
BY_ROW = {
    "error bars": lambda k: (Y[k], stats.norm(scale=SE[k]), {}),
    "counts": lambda k: (COUNTS[k], dc.Binomial(TRIALS[k]), {}),
    "weights": lambda k: (Y[k], NOISE, {"weights": (np.arange(120) % 3)[k]}),
    "limits": lambda k: (Y[k], NOISE, {"truncation": dc.Truncation((Y - 9 * SE)[k])}),
    "intervals": lambda k: (dc.Intervals(Y[k] - SE[k], Y[k] + SE[k]), NOISE, {}),
    "a law": lambda k: (Y[k], dc.Conditional(lambda x, s: stats.norm(x, s), s=SE[k]), {}),
    "clusters": lambda k: (Y[k], NOISE, {"clusters": np.argsort(np.argsort(X))[k] // 12}),
    "options": lambda k: (Y[k], NOISE, {"point_masses": [0], "lam": 2, "penalty": "uniform"}),
    "missing": lambda k: (np.where(SE < 0.25, np.nan, Y)[k], NOISE, {"nan_policy": "omit"}),
}


@pytest.mark.parametrize("kind", BY_ROW)
def test_each_group_has_the_fit_of_its_own_rows(kind):
    y, noise, options = BY_ROW[kind](slice(None))
    ours = dc.compare_groups(y, noise, ARM, **options, **NEWTON)["b"]
    y, noise, options = BY_ROW[kind](ARM == "b")
    alone = dc.deconvolve(y, noise, **{"penalty": "adaptive"} | options, **NEWTON)
    assert ours.certificate.certified
    assert ours.objective == pytest.approx(alone.objective, abs=2e-3)
    means = alone.posterior().mean()
    assert ours.posterior().mean() == pytest.approx(means[~np.isnan(means)], abs=5e-3)


def test_it_is_a_mapping_whose_rows_keep_their_labels(groups):
    assert list(groups) == ["a", "b"]
    assert "c" not in groups
    assert list(groups["a"].posterior().to_frame().index) == list(range(1, 120, 2))
    assert "2 fits, 2 certified" in repr(groups)
    with pytest.raises(TypeError):
        groups["c"] = groups["a"]


@pytest.mark.parametrize(
    "labels",
    [
        pd.Series(pd.Categorical(ARM, ["c", "b", "a"])),
        pd.Series(pd.to_datetime(np.where(ARM == "b", "2020-01-01", "2021-01-01"))),
        pd.cut(pd.Series(np.arange(120) % 2), 2),
        pd.Series(ARM == "a"),
    ],
)
def test_any_kind_of_label_finds_its_group_again_after_storing(groups, labels):
    stored = pickle.dumps(dc.compare_groups(Y, NOISE, labels, **NEWTON))
    assert b"pandas" not in stored
    opened = pickle.loads(stored)
    assert opened[labels[0]] is next(iter(opened.values()))
    assert opened[labels[0]].objective == groups["b"].objective


def test_a_difference_of_means_is_welchs(groups):
    found = pickle.loads(pickle.dumps(groups.contrast(rng=0)))
    welch = stats.ttest_ind(Y[ARM == "b"], Y[ARM == "a"], equal_var=False)
    assert (list(found), found.reference) == (["b"], "a")
    assert found["b"].value == groups["b"].mean() - groups["a"].mean()
    assert found["b"].interval(0.9) == pytest.approx(welch.confidence_interval(0.9), abs=0.06)
    assert special.ndtri(found.pvalue / 2) == pytest.approx(-abs(welch.statistic), abs=0.35)
    assert list(found.to_frame().columns) == ["value", "se", "low", "high"]


def test_several_groups_are_tested_as_by_an_analysis_of_variance():
    three = np.arange(120) % 3
    y = Y + 0.2 * three
    found = dc.compare_groups(y, NOISE, three, **NEWTON).contrast(reference=1, size=200, rng=0)
    theirs = stats.f_oneway(*(y[three == k] for k in range(3))).pvalue
    assert list(found) == [0, 2]
    assert special.ndtri(found.pvalue) == pytest.approx(special.ndtri(theirs), abs=0.35)


def test_groups_of_whole_clusters_are_compared_by_those_clusters_means(rng):
    school = np.arange(180) // 6
    y = rng.normal(rng.normal(size=30)[school], 0.7)
    found = dc.compare_groups(y, NOISE, school // 15, clusters=school, **NEWTON).contrast(rng=0)
    first, second = y.reshape(2, 15, 6).mean(axis=2)
    theirs = stats.ttest_ind(second, first).confidence_interval(0.9)
    assert found[1].interval(0.9) == pytest.approx(theirs, abs=0.12 * np.ptp(theirs))


def test_groups_that_share_clusters_are_compared_within_them(rng):
    subject = np.arange(120) // 4
    y = Y + rng.normal(0, 3, 30)[subject]
    found = dc.compare_groups(y, NOISE, ARM, clusters=subject, **NEWTON).contrast(rng=0)
    means = y.reshape(30, 2, 2).mean(axis=1)
    paired = stats.ttest_rel(*means.T)
    assert found["b"].interval() == pytest.approx(paired.confidence_interval(), abs=0.08)
    assert special.ndtri(found.pvalue / 2) == pytest.approx(-abs(paired.statistic), abs=0.35)


def test_a_doubtful_bias_that_the_groups_share_cancels(groups):
    noise = dc.Unknown(lambda bias: stats.norm(bias, 0.4), bias=(-2, 2))
    with pytest.warns(dc.DataWarning, match="bias"):
        shared = dc.compare_groups(Y, noise, ARM, **NEWTON)
    ours, known = (each.contrast(size=100, rng=0)["b"] for each in (shared, groups))
    assert shared["a"].draws(40, rng=0).values(lambda d: d.mean()).std() > 3 * ours.se
    assert ours.interval(0.8) == pytest.approx(known.interval(0.8), abs=0.08)
    assert "bias" in shared["a"].certificate.conditions[-1]


def test_a_doubtful_width_stays_in_a_difference_of_sds(rng):
    wide, errors = np.arange(400) % 2, 0.4 * special.ndtri((np.arange(6) + 0.5) / 6)
    y = rng.normal(0, 0.3 + 3 * wide) + rng.choice(errors, 400)
    few, many = (
        dc.compare_groups(y, dc.ErrorSample(errors.repeat(times)), wide, **NEWTON)
        for times in (1, 1000)
    )
    # With this cap only the narrow group varies, and its sd depends much on the noise's.
    found = [each.contrast(lambda d: min(d.std(), 1), size=40, rng=0)[1] for each in (few, many)]
    assert found[0].se > 1.5 * found[1].se


def test_replicates_give_every_group_the_noise_of_all(rng):
    readings = rng.normal(X, 0.5, (2, 120)).T
    readings[ARM == "a", 1] = np.nan
    found = dc.compare_groups(*dc.from_replicates(readings), ARM, **NEWTON)["a"]
    assert found.std() == pytest.approx(X[ARM == "a"].std(), abs=0.15)
    assert found.bootstrap(2, rng=0).failures == 0


def test_the_table_and_the_plot_hold_each_group(groups):
    frame = groups.to_frame(0.8, size=100, rng=0)
    assert (frame.index.name, list(frame.n)) == ("arm", [60, 60])
    assert list(frame.q75) == pytest.approx([fit.ppf(0.75) for fit in groups.values()])
    student = stats.ttest_1samp(Y[ARM == "a"], 0).confidence_interval(0.8)
    assert list(frame.loc["a", ["mean_low", "mean_high"]]) == pytest.approx(student, abs=0.07)
    ax = groups.plot(size=39, rng=0)
    assert [text.get_text() for text in ax.get_legend().get_texts()][1:] == ["a", "b"]
    assert len(ax.collections) == 2


def test_the_result_does_not_depend_on_who_runs_it(groups):
    def backwards(job, items):
        return reversed([pickle.loads(pickle.dumps(job))(each) for each in reversed(list(items))])

    again = dc.compare_groups(Y, NOISE, ARM, workers=backwards, **NEWTON)
    ours = again.contrast(lambda d: d.sf(1), size=39, rng=0, workers=backwards)
    assert repr(ours) == repr(groups.contrast(lambda d: d.sf(1), size=39, rng=0))


def test_a_warning_names_its_group():
    with pytest.warns(dc.DataWarning, match="In group a: noise has more variance"):
        dc.compare_groups(np.where(ARM == "a", Y / 20, Y), NOISE, ARM, **NEWTON)


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (["c", "c", *ARM[2:]], {}, r'group c \(2\).*trend="linear"'),
        (["a"] * 120, {}, "nothing to compare"),
        (["", *ARM[1:]], {}, "groups.*missing or blank"),
        (ARM[1:], {}, "y has 120 rows"),
        (pd.Series(ARM, index=np.arange(120)[::-1]), {}, "groups and y have different labels"),
        (ARM, {"clusters": (ARM == "b") * np.arange(1, 121)}, "one label in all of group a"),
        (ARM, {"bandwidth": 1}, "does not take bandwidth"),
    ],
)
def test_bad_groups_are_refused(labels, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dc.compare_groups(pd.Series(Y), NOISE, labels, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "c"}, "use one of a, b"),
        ({"statistic": "mean"}, "function of a distribution"),
        ({"statistic": lambda d: d.ppf([0.1, 0.9])}, "gives 2 values"),
        ({"statistic": lambda d: d.logpdf(1e3)}, "-inf"),
    ],
)
def test_bad_contrasts_are_refused(groups, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        groups.contrast(**options)


def test_a_statistic_that_never_varies_shows_no_difference(groups):
    found = groups.contrast(lambda d: d.sf(1e3), size=39, rng=0)
    assert (found.pvalue, found["b"].interval()) == (1, (0, 0))
