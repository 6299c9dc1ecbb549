"""Intervals stored in format 1 look for `Band` here."""

from deconv_cvx._distribution.values import Band as Band
