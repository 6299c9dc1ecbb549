"""Checks: signs that the data or the fit are not what was intended."""
