"""Each result goes to the right subject, and untidy names do not pass in silence."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import deconv_cvx as dc

NAMES = [f"S{k}" for k in range(1, 13)]
IDS = np.repeat(NAMES, 3).tolist()
VALUES = np.repeat(np.arange(12.0), 3) + np.tile([-0.2, 0, 0.2], 12)


@given(st.permutations([*NAMES, "unused"]), st.permutations(range(36)))
def test_categorical_subjects_come_out_as_from_groupby(categories, order):
    frame = pd.DataFrame({"id": pd.Categorical(IDS, categories), "v": VALUES}).iloc[list(order)]
    right = frame.groupby("id", observed=True).v.mean()
    for ids in frame.id, frame[["id"]], frame.id.array, pd.CategoricalIndex(frame.id):
        y, noise = dc.from_replicates(frame[["v"]], subjects=ids)
        np.testing.assert_allclose(y, right, atol=1e-12)
        assert noise.subjects.tolist() == right.index.tolist()


@pytest.mark.parametrize(
    "ids",
    [
        pd.Series(IDS),
        pd.Series(IDS, dtype="string"),
        pd.Series(np.repeat(np.arange(12)[::-1], 3), dtype="Int64"),
        pd.Series(pd.Categorical(np.repeat(range(12), 3), range(20, -1, -1))),
        pd.Series(np.repeat(pd.date_range("2020", periods=12)[::-1], 3)),
        pd.Series(np.repeat(pd.date_range("2020", periods=12)[::-1], 3)).astype("category"),
        pd.cut(pd.Series(np.repeat(range(12), 3)), 12),
    ],
    ids=lambda ids: str(ids.dtype),
)
def test_the_ids_index_the_results(ids):
    y, noise = dc.from_replicates(VALUES, subjects=ids)
    ours = pd.Series(y, pickle.loads(pickle.dumps(noise)).subjects)
    right = pd.Series(VALUES).groupby(ids, observed=True).mean()
    assert ours.index.tolist() == right.index.tolist()
    np.testing.assert_allclose(ours, right, atol=1e-12)


def test_a_wide_table_has_its_own_labels():
    table = pd.DataFrame([[1, 2], [4, 3], [7, 7.5]], index=["c", "a", "b"])
    noise = dc.from_replicates(table)[1]
    noise.subjects[0] = "changed"
    assert noise.subjects.tolist() == ["c", "a", "b"]
    assert dc.from_replicates(table.to_numpy())[1].subjects.tolist() == [0, 1, 2]


def test_columns_in_the_order_of_groupby_pair_with_the_subjects():
    frame = pd.DataFrame({"id": pd.Categorical(IDS, NAMES), "v": VALUES, "w": 1})
    y, noise = dc.from_replicates(frame.v, subjects=frame.id)
    weights = frame.groupby("id", observed=True).w.first()
    assert dc.deconvolve(y, noise, weights=weights).certificate.certified
    with pytest.raises(ValueError, match="another order"):
        dc.deconvolve(y, noise, weights=weights[::-1])


@pytest.mark.parametrize("blank", ["", " ", "\t", "\xa0", "\ufeff", None, np.nan, pd.NA])
@pytest.mark.parametrize("container", [list, pd.Series, pd.Categorical, pd.DataFrame])
def test_blank_ids_are_refused(blank, container):
    ids = container([blank if k in (4, 9) else each for k, each in enumerate(IDS)])
    with pytest.raises(ValueError, match="subjects is missing or blank at rows 4, 9 "):
        dc.from_replicates(VALUES, subjects=ids)


@pytest.mark.parametrize("stray", ["S2 ", " S2", "s2", "S2\xa0", "\ufeffS2", "S 2"])
@pytest.mark.parametrize("container", [list, np.array, pd.Categorical])
def test_near_twins_are_kept_apart_and_warned_of(stray, container):
    ids = container([stray if k == 4 else each for k, each in enumerate(IDS)])
    with pytest.warns(dc.DataWarning, match="at row 4 .* does from 'S2'") as notes:
        assert len(dc.from_replicates(VALUES, subjects=ids)[0]) == 13
    assert notes[0].filename == __file__


def test_lost_zeros_and_missing_values_as_text_are_warned_of():
    with pytest.warns(dc.DataWarning, match="'7' does from '007'"):
        dc.from_replicates([1, 2, 3, 4], subjects=["007", "7", "007", "70"])
    with pytest.warns(dc.DataWarning, match="text 'nan' at rows 1, 3"):
        dc.from_replicates([1, 2, 3, 4], subjects=["a", "nan", "a", "nan"])


def test_several_columns_of_ids_get_advice():
    with pytest.raises(ValueError, match="ngroup"):
        dc.from_replicates(VALUES, subjects=pd.DataFrame({"site": 1, "id": IDS}))


def test_categories_of_a_covariate_are_checked_alike(rng):
    site = np.tile(["north", "south"], 50).astype(object)
    site[[6, 8]] = "North "
    with pytest.warns(dc.DataWarning, match="covariates' site .* rows 6, 8 .* from 'north'"):
        dc.adjust(rng.normal(size=100), stats.norm(scale=0.5), {"site": site})
