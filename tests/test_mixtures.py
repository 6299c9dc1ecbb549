"""A quick sample of the problems of examples/benchmarks/combinations.py."""

import mixtures
from hypothesis import Phase, given, settings
from hypothesis import strategies as st


@settings(max_examples=30, phases=[Phase.generate])
@given(seed=st.integers(0, 10**6))
def test_every_option_works_with_every_other(seed):
    mixtures.check(mixtures.draw(seed))


def test_and_on_large_data():
    mixtures.check(mixtures.draw(25, large=True))
