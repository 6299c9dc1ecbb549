"""Input: the caller's values, checked and turned into rows."""
