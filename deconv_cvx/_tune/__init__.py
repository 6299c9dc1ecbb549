"""Tune: the choice of the penalty."""
