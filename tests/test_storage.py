"""Whatever a release stored opens whole. The files in releases/ are never rewritten."""

import gzip
import importlib.util
import io
import pickle
import pkgutil
import shutil
import sys
from pathlib import Path
from unittest.mock import ANY

import numpy as np
import pandas as pd
import pytest
from astropy import units
from building import few_draws
from stored import answers, format_2_answers, format_3_answers, format_4_answers

import deconv_cvx as dc
from deconv_cvx._data.reading import observe
from deconv_cvx._storage import FORMAT, restore

DATA = Path(__file__).parent / "releases"
ANSWERS = {1: answers, 2: format_2_answers, 3: format_3_answers, 4: format_4_answers}
# By format and name: the object's pickle, and what the object answered when it was stored.
KINDS = {
    number: pickle.loads(gzip.decompress((DATA / f"format_{number}_kinds.pickle.gz").read_bytes()))
    for number in ANSWERS
}
ALL = {
    f"{name}, {number}": (*each[:2], ANSWERS[number])
    for number, kinds in KINDS.items()
    for name, each in kinds.items()
}
PROFILES = {
    f"{name}, {number}": each
    for number, kinds in KINDS.items()
    for name, each in kinds.items()
    if name.startswith("profile")
}


def opened(name):
    return pickle.loads(ALL[name][0])


def unreadable(name):
    """Format 2's Formulation holds a BSpline of scipy 1.17, which later ones cannot open."""
    return name == "formulation, 2" and not importlib.util.find_spec("scipy._lib.array_api_compat")


@pytest.mark.parametrize("name", [name for name in ALL if not unreadable(name)])
@few_draws
def test_every_kind_answers_as_it_did(name):
    stored, expected, ask = ALL[name]
    thing = pickle.loads(stored)
    # Earlier releases printed a stationary point as an optimum, which has been corrected.
    reworded = isinstance(thing, dc.Fit) and thing.certificate.tangent and name.endswith("3")
    # What is stored again has been through both the migrations and today's format.
    copy = pickle.loads(pickle.dumps(thing))
    assert repr(copy) == repr(thing)
    assert not reworded or copy.certificate.conditions[0].startswith("to first order only")

    def matcher(value):
        if isinstance(value, float):
            return pytest.approx(value, rel=1e-7, abs=1e-9, nan_ok=True)
        return ANY if reworded and "certified" in str(value) else value

    def words_of_a_table(value):
        """A trend's table has gained a last line, and its columns now fit their cells."""
        if isinstance(value, str) and value.startswith("Adjusted("):
            return value.partition("\nThese coefficients are shrunk")[0].split()
        return value

    answers, expected = (list(map(words_of_a_table, each)) for each in (ask(copy), expected))
    assert answers == list(map(matcher, expected))


@pytest.mark.parametrize("name", [name for name in ALL if name.startswith("fit")])
def test_stored_fits_can_be_refitted_and_drawn(name):
    fit = pickle.loads(ALL[name][0])
    assert fit.bootstrap(2, rng=0).failures == 0
    assert fit.posterior().mean().shape >= (40,)
    assert np.isfinite(fit.draws(4, rng=0).posterior().mean()).any()
    assert fit.plot().lines


@pytest.mark.parametrize("name", PROFILES)
def test_stored_profiles_give_their_intervals(name):
    """They are searched for afresh, to 4% of their distance from the fit."""
    stored, _, (x, low, high) = PROFILES[name]
    assert pickle.loads(stored).cdf(x) == pytest.approx((low, high), abs=0.03 * (high - low))


def test_stored_calls_still_find_their_functions():
    stored = pickle.loads(KINDS[2]["entry points"][2])
    assert stored == [dc.deconvolve, dc.certify, dc.formulate, dc.from_replicates, dc.paper.fit]


@pytest.mark.parametrize("number", [3, 4])
def test_every_public_function_and_class_is_found_where_it_was(number):
    stored = pickle.loads(KINDS[number]["public names"][2])
    assert len(stored) > 40
    assert stored == {name: pkgutil.resolve_name(name) for name in stored}


def test_stored_inputs_can_be_fitted():
    noise, limits = (pickle.loads(KINDS[3][name][0]) for name in ("conditional", "own limits"))
    y = limits.low + np.linspace(0.1, 2, len(limits.low))
    assert dc.deconvolve(y, noise, truncation=limits, support=(0, np.inf)).certificate.certified


def test_stored_comparisons_keep_their_details():
    placements = pickle.loads(KINDS[1]["placements"][0])
    assert placements.details[0].density.pdf(2.0) > 0.1
    assert len(placements.plot()) == 6
    assert pickle.loads(KINDS[1]["solvers"][0]).plot().lines


def test_a_study_file_resumes(tmp_path):
    path = shutil.copy(DATA / "format_1_study.csv", tmp_path)
    results = dc.study.run(lambda y, noise: 1 / 0, dc.study.SCENARIOS[:2], replicates=2, path=path)
    assert results.trials == pickle.loads(KINDS[1]["study"][0]).trials


@few_draws
def test_format_1_still_opens():
    """The file holds a fit, its bootstrap, and what they answered when stored."""
    stored = pickle.loads((DATA / "format_1.pickle").read_bytes())
    fit, x = stored["fit"], stored["x"]
    np.testing.assert_allclose(fit.pdf(x), stored["pdf"])
    np.testing.assert_allclose(fit.observed_pdf(x), stored["observed_pdf"])
    np.testing.assert_allclose(fit.posterior().mean(), stored["posterior_mean"])
    np.testing.assert_allclose(stored["bootstrap"].cdf(x), stored["band"])
    assert dc.certify(fit.spline, stored["y"], stored["noise"], lam=fit.lam).certified
    with pytest.raises(ValueError, match="upgrade"):
        restore("Fit", FORMAT + 1, {})


def test_a_new_format_needs_a_new_version():
    formats = {"0.3": 3, "0.4": 4, "0.5": 5}
    assert formats[".".join(dc.__version__.split(".")[:2])] == FORMAT


def test_an_adjusted_result_without_its_covariates_says_why_it_has_no_draws():
    results = [
        pickle.loads(each[0]) for name, each in KINDS[3].items() if name.startswith("adjusted")
    ]
    with pytest.raises(ValueError, match="stored without its covariates"):
        next(each for each in results if isinstance(each, dc.Adjusted)).draws()


def modules_named_by(thing):
    names = set()

    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(module)
            return super().find_class(module, name)

    Watcher(io.BytesIO(pickle.dumps(thing))).load()
    return names


def test_whatever_is_stored_again_names_no_private_module_and_no_other_library():
    things = [opened(name) for name in ALL if not unreadable(name)]
    names = {name for name in modules_named_by(things) if not name.startswith("numpy")}
    ours = {"deconv_cvx", "deconv_cvx._storage", "deconv_cvx.constraints"}
    assert names <= ours | {"builtins", "stored"}


DAYS = pd.date_range("2020-03-27", periods=4)
LABELS = {
    "a named zone": DAYS.tz_localize("Europe/Paris").as_unit("ns") + pd.Timedelta(1, "ns"),
    "a fixed offset": DAYS.tz_localize("+05:30"),
    "months": pd.period_range("2020-11", periods=4, freq="M"),
    "bins": pd.interval_range(DAYS[0], periods=4),
    "levels": pd.MultiIndex.from_arrays([DAYS, DAYS - DAYS[0]], names=[DAYS[0], "lag"]),
    "gaps": pd.Index(["a", pd.NA, pd.NaT, DAYS[0]]),
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels_are_stored_without_pandas_and_come_back_as_they_were(fit, kind):
    column = pd.Series([1.0, 2, 3, 4], LABELS[kind])
    rows = fit.posterior(column)
    inputs = dc.EmpiricalNull(column), dc.Poisson(column), dc.Truncation(column)
    packages = {name.split(".")[0] for name in modules_named_by([rows, inputs])}
    assert packages <= {"deconv_cvx", "numpy", "datetime"}
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(rows)).to_frame(), rows.to_frame())


def test_a_stored_empirical_null_keeps_its_labels_and_its_unit(rng):
    y = rng.normal(size=200)
    with pytest.raises(ValueError, match="same labels as y in another order"):
        dc.deconvolve(pd.Series(y, np.arange(200)[::-1] + 7), opened("empirical null by row, 4"))
    noise = opened("empirical null with a unit, 4")._at({"shift": 20.0, "scale": 2.0})
    (group,) = observe(y * units.m, noise).groups
    np.testing.assert_allclose(group.loc, 0.2)
    np.testing.assert_allclose(group.scale, np.linspace(1, 3, 200))


@pytest.mark.parametrize("name", [name for name in ALL if name.startswith("formulation")])
def test_a_stored_formulation_solves_to_the_best_of_its_densities(name):
    if unreadable(name):
        with pytest.raises(
            ModuleNotFoundError, match=r"Formulation was stored by.*formulate again"
        ):
            opened(name)
        return
    form, twin = opened(name), opened(name)
    stored = form.problem.objective.value
    assert form.problem.solve(max_step_fraction=0.9) <= stored + 1e-5
    assert form.spline().integrate(-1e3, 1e3) + sum(form.point_masses().values()) == pytest.approx(
        1
    )
    assert form.coefficients.id != twin.coefficients.id


def test_an_old_formulation_that_names_a_lost_module_says_why():
    hooks = list(sys.meta_path)
    stored = ALL["formulation, 4"][0].replace(
        b"cvxpy.atoms.affine.promote", b"cvxpy.gone" + b"_" * 16
    )
    with pytest.raises(ModuleNotFoundError, match=r"Formulation was stored by.*cvxpy\.gone"):
        pickle.loads(stored)
    assert sys.meta_path == hooks
    assert opened("formulation, 4").lam == 1
    assert sys.meta_path == hooks
