"""A quick sample of the problems of examples/benchmarks/combinations.py."""

import awkward
import mixtures
import pytest
import selections
from hypothesis import Phase, given, settings
from hypothesis import strategies as st


@settings(max_examples=30, phases=[Phase.generate])
@given(seed=st.integers(0, 10**6))
def test_every_option_works_with_every_other(seed):
    mixtures.check(mixtures.draw(seed))


@pytest.mark.parametrize("seed", [10027, 10109, 10282, 10768, 20021, 30019, 30056, 30081, 30086])
def test_mixtures_that_need_special_care(seed):
    """Scores that level off, far rows, a found mode, and a plateau that a profile's proof must
    not follow for ever.
    """
    mixtures.check(mixtures.draw(seed))


@pytest.mark.parametrize("seed", [10125, 10150, 30000])
def test_large_fits_that_need_special_care(seed):
    """Cauchy tails, and bins across a jump. The faults were in the fit, whose answers are slow."""
    mixtures.check(mixtures.draw(seed, large=True), answers=False)


def test_and_on_large_data():
    mixtures.check(mixtures.draw(25, large=True))


@settings(max_examples=16, phases=[Phase.generate])
@given(seed=st.integers(0, 10**6))
def test_and_with_selection_or_any_likelihood(seed):
    mixtures.check(selections.draw(seed))


def test_the_objective_is_j_itself_where_the_tangent_has_not_quite_settled():
    mixtures.check(selections.draw(30153))


@settings(max_examples=6, phases=[Phase.generate])
@given(seed=st.integers(0, 10**6))
def test_and_with_ranges_of_counts(seed):
    mixtures.check(mixtures.draw_ranges(seed))


@pytest.mark.parametrize("seed", range(101, 111))
def test_and_with_functions_whose_features_are_narrow(seed):
    mixtures.check(awkward.draw(seed))
