"""A quick sample of the problems of examples/benchmarks/combinations.py.

Every fit is checked against the oracle. Every third goes through the other entry points, and
every sixth is asked for the costly answers.
"""

import awkward
import mixtures
import pytest
import selections


def check(draw, seed):
    mixtures.check(draw(seed), answers=seed % 6 == 0, entry_points=seed % 3 == 0)


@pytest.mark.parametrize("seed", range(30))
def test_every_option_works_with_every_other(seed):
    check(mixtures.draw, seed)


@pytest.mark.parametrize("seed", [444, 10027, 10109, 10282, 10768, 20021, 30019, 30081, 30086])
def test_fits_that_need_special_care(seed):
    """An audit at the limit of rounding, scores that level off, far rows, and a found mode."""
    mixtures.check(mixtures.draw(seed), answers=False)


def test_a_profiles_proof_does_not_follow_a_plateau_for_ever():
    fit = mixtures.check(mixtures.draw(30056), answers=False, entry_points=False)
    low, high = fit.profile().cdf(fit.ppf(0.8))  # which warns if a proof fails
    assert low < 0.8 < high


@pytest.mark.parametrize("seed", [10125, 10150, 30000])
def test_large_fits_that_need_special_care(seed):
    """Cauchy tails, and bins across a jump. The faults were in the fit, whose answers are slow."""
    mixtures.check(mixtures.draw(seed, large=True), answers=False, entry_points=False)


def test_and_on_large_data():
    mixtures.check(mixtures.draw(25, large=True))


@pytest.mark.parametrize("seed", range(16))
def test_and_with_selection_or_any_likelihood(seed):
    check(selections.draw, seed)


def test_the_objective_is_j_itself_where_the_tangent_has_not_quite_settled():
    mixtures.check(selections.draw(30153), answers=False)


@pytest.mark.parametrize("seed", range(6))
def test_and_with_ranges_of_counts(seed):
    check(mixtures.draw_ranges, seed)


@pytest.mark.parametrize("seed", range(101, 111))
def test_and_with_functions_whose_features_are_narrow(seed):
    check(awkward.draw, seed)
