"""Frames hold what the methods give, under the caller's labels."""

import copy
import pickle
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import deconv_cvx as dc

QUICK = {"solver": "newton", "penalty": "adaptive"}
INDEXES = [
    pd.RangeIndex(120),
    pd.Index([f"gene {k % 100}" for k in range(120)], name="gene"),
    pd.MultiIndex.from_product([range(60), ["a", "b"]], names=["site", "arm"]),
    pd.date_range("2020", periods=120, tz="UTC", name="day"),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda each: type(each).__name__)
def test_a_frame_has_each_row_under_its_label(rng, index, noise):
    y = pd.Series(rng.normal(rng.gamma(4, 1, 120) * (rng.random(120) < 0.4), 0.5), index)
    y.iloc[7] = np.nan
    rows = dc.deconvolve(y, noise, point_masses=[0], nan_policy="omit", **QUICK).posterior()
    low, high = rows.interval(0.8)
    columns = {"raw": y.to_numpy(), "mean": rows.mean(), "sd": rows.std(), "low": low, "high": high}
    columns |= {
        "lfdr": rows.pmf(0),
        "qvalue": rows.qvalue(),
        "lfsr": rows.lfsr(),
        "svalue": rows.svalue(),
    }
    pd.testing.assert_frame_equal(
        rows.to_frame(0.8), pd.DataFrame(columns, index), check_freq=False
    )


def test_raw_values_and_labels_come_from_every_kind_of_input(rng, fit, noise):
    trials = pd.Series(rng.integers(5, 50, 120), INDEXES[1])
    hits = rng.binomial(trials, rng.beta(3, 7, 120))
    for result in dc.deconvolve(hits, dc.Binomial(trials)), dc.adjust(hits, dc.Binomial(trials)):
        pd.testing.assert_series_equal(
            result.posterior().to_frame().raw, (hits / trials).rename("raw")
        )
    ids = pd.Series(np.repeat(list("cab") + list(map(str, range(30))), 2), name="id")
    readings = pd.Series(rng.normal(rng.normal(size=33).repeat(2), 0.3))
    table = dc.deconvolve(*dc.from_replicates(readings, subjects=ids)).posterior().to_frame()
    pd.testing.assert_series_equal(table.raw, readings.groupby(ids).mean().rename("raw"))
    ranges = dc.Intervals(pd.Series([-np.inf, 2.0], ["p", "q"]), [1, 2])
    table = fit.posterior(ranges).transform(np.exp).to_frame()
    expected = [[np.nan, -np.inf, np.e], [np.e**2] * 3]
    np.testing.assert_allclose(table.loc[["p", "q"], ["raw", "raw_low", "raw_high"]], expected)
    assert fit.posterior(1.0).to_frame()["mean"].tolist() == [fit.posterior(1.0).mean()]


def test_coefficients_and_parameters_make_frames_and_show_in_a_notebook(rng):
    se, z = rng.choice([0.1, 1.0], 400), {"<z>": rng.normal(size=400)}
    y = rng.normal(x := rng.gamma(4, 0.2, 400), se)
    fit = dc.deconvolve(y, dc.Unknown(lambda k: stats.norm(0, k * se), k=(0.1, 9)), **QUICK)
    line, adjusted = (
        dc.regress(rng.normal(x), y, stats.norm(0, se), z),
        dc.adjust(y, stats.norm(0, se), z),
    )
    for named, name in (fit.parameters, "k"), (line.coefficients, "<z>"):
        each = named[name]
        assert named.to_frame(0.5).loc[name].tolist() == [each.value, each.se, *each.interval(0.5)]
    assert line.to_frame().naive["x"] == line.naive["x"].value
    assert tuple(adjusted.coefficients.to_frame().loc["<z>"]) == adjusted.coefficients["<z>"]
    assert line.fit.parameters.to_frame().empty
    shown = {"certified": fit, "k": fit.parameters, "<z>": line, "log_scale": adjusted}
    for word, each in (shown | {f"{y[0]:.4g}": fit.posterior()}).items():
        assert word in ElementTree.fromstring(each._repr_html_()).itertext()


def test_pandas_is_needed_only_for_a_frame():
    program = """
import sys
sys.modules["pandas"] = None
import deconv_cvx as dc
rows = dc.deconvolve([1, 2, 4, 7], dc.ErrorSample([-1, 0, 1]), solver="newton").posterior()
print(rows._repr_html_())
rows.to_frame()
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.stdout.startswith("<table>")
    assert "to_frame needs pandas" in run.stderr


GRADES = pd.CategoricalIndex(["mid", "low", None] * 2, ["low", "mid", "high"], ordered=True)
DAYS = pd.DatetimeIndex(pd.date_range("2020-03-01", periods=6), freq=None)
TYPED = {
    "ordered": GRADES,
    "nullable": pd.Index([2**60 + 1, *range(4), None], dtype="Int64"),
    "string": pd.Index([*"abcde", None], dtype="string"),
    "object": pd.Index([*"abcdef"], dtype=object),
    "small": pd.Index(np.arange(6, dtype="int8")),
    "flags": pd.Index([True, False, None] * 2, dtype="boolean"),
    "bins": pd.CategoricalIndex(pd.cut(np.arange(6), 3)),
    "intervals": pd.interval_range(0, 6),
    "months": pd.period_range("2020-01", periods=6, freq="M"),
    "days": DAYS,
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "durations": DAYS - DAYS[0],
    "levels": pd.MultiIndex.from_arrays([GRADES, DAYS, pd.array([1, None] * 3)], names=[*"abc"]),
}


def rows_under(index):
    y = pd.Series([0.1, -1, 2, 0.5, 1, -0.4], index)
    return dc.deconvolve(y, stats.norm(scale=0.5), lam=1.0, solver="newton").posterior()


@pytest.mark.parametrize("name", TYPED)
def test_a_frame_keeps_the_type_of_the_index(name):
    rows = rows_under(TYPED[name])
    for each in rows, pickle.loads(pickle.dumps(rows)):
        pd.testing.assert_index_equal(each.to_frame().index, TYPED[name])


@pytest.mark.parametrize(
    ("index", "text"),
    [
        (DAYS, "2020-03-01"),
        (DAYS + pd.Timedelta(hours=9), "2020-03-01 09:00"),
        (pd.MultiIndex.from_arrays([[*"abcdef"], DAYS]), "(a, 2020-03-01)"),
    ],
)
def test_dates_print_as_dates(index, text):
    rows = rows_under(index)
    assert f"<th>{text}</th>" in rows._repr_html_()
    assert text in [each.get_text() for each in rows.plot().get_yticklabels()]


def test_a_copied_table_is_still_a_table(rng, noise):
    x = rng.normal(size=100)
    table = dc.regress(rng.normal(x), rng.normal(x, 0.5), noise).coefficients
    for each in copy.copy(table), copy.deepcopy(table), pickle.loads(pickle.dumps(table)):
        pd.testing.assert_frame_equal(each.to_frame(), table.to_frame())
