"""Prove: the gap, from no solver's word, and the loop that closes it."""
