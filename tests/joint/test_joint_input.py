"""Tables as users hold them, the refusals, and what a joint fit prints, draws and stores."""

import pickle

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.table import QTable
from matplotlib import pyplot
from scipy import stats
from tables import curved

import deconv_cvx as dc

_, Y, _ = curved(12)
SE, R = np.array([0.3, 0.5]), -0.4
MATRIX = np.array([[1, R], [R, 1]])
COVARIANCE = MATRIX * np.outer(SE, SE)
FRAME = pd.DataFrame(Y, columns=["mass", "spin"], index=pd.Index(list("abcdefghijkl"), name="id"))
CELLS = pd.DataFrame(SE * np.ones(Y.shape), FRAME.index, ["mass_se", "spin_se"])


def quickly(y, *errors, **options):
    return dc.deconvolve_joint(y, *errors, **{"smoothing": 0.5, "solver": "newton"} | options)


def changed(array, index, value):
    array = np.array(array, dtype=float)
    array[index] = value
    return array


@pytest.fixture(scope="module")
def fit():
    return quickly(FRAME, SE, correlation=R)


@pytest.mark.parametrize(
    ("y", "errors"),
    [
        (Y.tolist(), {"covariance": COVARIANCE}),
        (Y, {"covariance": [COVARIANCE] * 12}),
        (Y, {"se": CELLS.to_numpy(), "correlation": np.full(12, R)}),
        (Y, {"se": SE[None], "correlation": [MATRIX] * 12}),
        (FRAME.convert_dtypes(), {"se": CELLS, "correlation": MATRIX}),
        (FRAME.to_dict("list"), {"se": {"spin": 0.5, "mass": np.full(12, 0.3)}, "correlation": R}),
        (
            FRAME.to_records(index=False),
            {"se": pd.Series({"spin": 0.5, "mass": 0.3}), "correlation": R},
        ),
        (
            FRAME,
            {"covariance": pd.DataFrame(COVARIANCE, list(FRAME), list(FRAME)).iloc[::-1, ::-1]},
        ),
        (Y * u.m, {"se": 100 * SE * u.cm, "correlation": R}),
        (
            QTable([Y[:, 0] * u.kg, Y[:, 1] * u.s]),
            {"se": {"a": 300 * u.g, "b": 500 * u.ms}, "correlation": R},
        ),
    ],
)
def test_every_way_of_saying_it_gives_the_same_fit(fit, y, errors):
    assert quickly(y, **errors).log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-3)


def test_every_way_of_marking_a_missing_cell_leaves_the_rest_of_its_row():
    holed, se = changed(Y, (0, 1), np.nan), CELLS.to_numpy()
    fit = quickly(holed, se, correlation=R, nan_policy="omit")
    others = [
        quickly(np.ma.masked_invalid(holed), se, correlation=R, nan_policy="omit"),
        quickly(Y, changed(se, (0, 1), np.nan), correlation=R, nan_policy="omit"),
        quickly(holed, se, correlation=changed(np.full(12, R), 0, np.nan), nan_policy="omit"),
        quickly(Y, changed(se, (0, 1), np.inf), correlation=R),
        quickly(np.vstack([holed, [np.nan] * 2]), SE, correlation=R, nan_policy="omit"),
    ]
    assert [each.log_likelihood for each in others] == pytest.approx(
        [fit.log_likelihood] * 5, abs=1e-3
    )
    assert abs(quickly(Y[1:], SE, correlation=R).mean() - fit.mean())[0] > 0.01
    assert fit.posterior().std()[0, 1] > 1.5 * fit.posterior().std()[1, 1]


BAD_THIRD = changed([COVARIANCE] * 12, (3, [0, 1], [1, 0]), 0.2)
WIDE = np.c_[Y, Y[::-1, 0]]


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y[:, 0], {"se": 1}, "for one column, use deconvolve"),
        (FRAME[["mass"]], {"se": 1}, "for one column, use deconvolve"),
        (Y.T, {"se": 1}, "transpose"),
        (np.ones((50, 11)), {"se": 1}, "2 to 10 columns"),
        (pd.DataFrame(np.ones((50, 11))), {"se": 1}, "11 columns"),
        (np.broadcast_to(1.0, (10**9, 2)), {"se": 1}, "past the limit of 2,000,000"),
        (FRAME[["mass", "mass"]], {"se": 1}, "two columns of the same name"),
        (FRAME.assign(spin=2.0), {"se": 1}, "spin is constant"),
        (FRAME.assign(spin=np.nan), {"se": 1, "nan_policy": "omit"}, "spin is empty"),
        (FRAME.assign(spin="1,5"), {"se": 1}, "y's spin holds text.*decimal comma"),
        (changed(Y, (4, 1), np.nan), {"se": 1}, "y has missing values.* row 4 .*omit"),
        (changed(Y, (4, 1), np.inf), {"se": 1}, "y is infinite at row 4 "),
        (
            np.where(np.eye(2)[np.arange(12) % 2], Y, np.nan),
            {"se": 1, "nan_policy": "omit"},
            "nothing links",
        ),
        (Y[:, [0, 0]], {"se": 0}, "no error along some direction.*Drop a column"),
        (Y, {"se": [0, 0.3], "smoothing": 0}, "smoothing above 0"),
        (Y, {}, "se is needed"),
        (Y, {"se": 1, "covariance": COVARIANCE}, "pass it alone"),
        (Y, {"se": np.ones(12)}, r"se\[:, None\]"),
        (Y, {"se": [1, -1]}, "se is negative"),
        (Y, {"se": changed(CELLS, (2, 0), np.nan)}, "se has missing values.* row 2 "),
        (FRAME, {"se": CELLS.iloc[:, ::-1]}, "another order"),
        (FRAME, {"se": CELLS.iloc[::-1]}, "same labels as y in another order"),
        (Y, {"covariance": BAD_THIRD}, "covariance is not .*semi-definite at row 3 "),
        (Y, {"covariance": [[1, 0.2], [0.3, 1]]}, "not symmetric"),
        (Y, {"covariance": [[0, 0.1], [0.1, 1]]}, "semi-definite"),
        (Y, {"covariance": [[-1, 0], [0, 1]]}, "semi-definite"),
        (Y, {"covariance": CELLS}, "square roots as se"),
        (Y, {"se": 1, "correlation": 70}, "outside"),
        (Y, {"se": 1, "correlation": COVARIANCE}, "diagonal that is not 1"),
        (WIDE, {"se": 1, "correlation": -0.8}, "correlation is not .*semi-definite at rows 0, "),
        (WIDE, {"se": 1, "correlation": np.zeros(12)}, "3 by 3 matrix"),
        (Y, {"se": 1, "weights": np.full(12, 1 / 12)}, "Weights are counts"),
        (Y, {"se": 1, "smoothing": 2}, "from 0 to 1"),
        (Y, {"se": 1, "smoothing": "cv"}, "must be 'auto'"),
        (
            Y,
            {"se": 1, "smoothing": dc.JointSmoothing(np.eye(3), np.zeros(3), np.eye(3))},
            "2 columns",
        ),
        (Y, {"se": 1, "smoothing": dc.JointSmoothing(np.eye(2), np.zeros(2), -np.eye(2))}, "price"),
        (Y, {"se": 1, "tol": 0}, "tol must be"),
    ],
)
def test_bad_input_is_refused_by_name(y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dc.deconvolve_joint(y, **options)


def test_a_table_given_elsewhere_is_pointed_here():
    for call in (
        lambda: dc.deconvolve(FRAME, stats.norm()),
        lambda: dc.deconvolve(Y[:, 0], stats.multivariate_normal([0, 0])),
        lambda: dc.regress(Y[:, 0], Y, stats.norm()),
        lambda: dc.regress(Y, Y[:, 0], stats.norm()),
    ):
        with pytest.raises((ValueError, TypeError), match="deconvolve_joint"):
            call()


def test_a_code_for_a_missing_value_and_errors_too_wide_get_warnings():
    with pytest.warns(dc.DataWarning, match="x1 is -999 at row 5 "):
        quickly(changed(Y, (5, 1), -999), SE)
    with pytest.warns(dc.DataWarning, match="x0 varies only .* not variances"):
        quickly(Y, [9, 0.3])


def test_names_and_the_index_are_kept(fit):
    table = fit.posterior().to_frame(0.9)
    assert fit.columns == ("mass", "spin")
    pd.testing.assert_frame_equal(table.xs("raw", axis=1, level=1), FRAME)
    np.testing.assert_array_equal(table["spin", "low"], fit.posterior().interval(0.9).low[:, 1])
    assert list(fit.regression("spin", rng=0).to_frame().index) == ["intercept", "mass", "scatter"]
    assert "corr with spin" in repr(fit)
    assert "certified=True" in fit._repr_html_()
    assert "<th>j</th>" in fit.posterior()._repr_html_()
    with pytest.raises(ValueError, match=r"one of \['mass', 'spin'\]"):
        fit.marginal("size")


def test_whole_numbers_are_names_before_they_are_positions():
    fit = quickly(pd.DataFrame(Y, columns=[1, 0]), SE)
    assert fit.marginal(0).mean() == pytest.approx(fit.mean()[1])


def test_new_rows_are_matched_by_name_and_take_errors_that_all_rows_share(fit):
    means = fit.posterior().mean()
    np.testing.assert_allclose(fit.posterior(FRAME.iloc[:3, ::-1]).mean(), means[:3])
    np.testing.assert_allclose(fit.posterior(FRAME.iloc[2, ::-1]).mean(), means[2])
    assert fit.pdf(FRAME.iloc[:, ::-1]).tolist() == fit.pdf(Y).tolist()
    for arguments, message in [
        ((Y[:2], SE), "one for each row or one for each column"),
        ((FRAME[["mass"]],), "NaN for any that was not measured"),
        ((None, SE), "pass y too"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            fit.posterior(*arguments)
    with pytest.raises(ValueError, match="errors of new ones are unknown"):
        quickly(Y, np.linspace(0.2, 0.4, 12)[:, None]).posterior([0, 0])


def test_the_callers_arrays_are_neither_changed_nor_shared():
    y, errors = Y.copy(), np.array([COVARIANCE] * 12)
    fit = quickly(y, covariance=errors)
    before = fit.posterior().mean()
    assert (y == Y).all()
    y[:] = errors[:] = fit.masses[:] = fit.atoms[:] = fit.cov()[:] = 0
    np.testing.assert_array_equal(fit.posterior().mean(), before)


def test_results_pickle_without_pandas(fit):
    results = fit, fit.posterior(), fit.draws(40, rng=0), fit.regression(0, rng=0)
    stored = pickle.dumps(results)
    assert b"pandas" not in stored
    again, posterior, draws, line = pickle.loads(stored)
    assert (repr(again), again.certificate, repr(line)) == (
        repr(fit),
        fit.certificate,
        repr(results[3]),
    )
    pd.testing.assert_frame_equal(posterior.to_frame(), again.posterior().to_frame())
    np.testing.assert_array_equal(draws.corr(), again.draws(40, rng=0).corr())


def test_the_contours_hold_the_shares_that_the_legend_says(fit):
    ax = fit.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("mass", "spin")
    points = fit.rvs(4000, rng=0)
    shares = [path.contains_points(points).mean() for path in ax.collections[1].get_paths()]
    assert shares == pytest.approx([0.95, 0.8, 0.5], abs=0.025)


def test_more_columns_give_a_corner_plot():
    fit = quickly(changed(WIDE, (0, 0), np.nan), 0.3, nan_policy="omit")
    assert [ax.get_xlabel() for ax in fit.plot()[-1]] == ["x0", "x1", "x2"]
    with pytest.raises(ValueError, match="corner plot"):
        fit.plot(pyplot.gca())
