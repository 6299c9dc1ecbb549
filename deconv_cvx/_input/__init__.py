"""Input: the caller's columns, units, options and functions."""
