"""Put sorted values into runs and bins."""

import numpy as np

from deconv_cvx._types import Floats, Indices

# Edges sit at this odd fraction of a bin from the origin, so that rounded data never lie on one.
_OFFSET = 0.381966
# Rows whose noises are within this ratio may be pooled, for a guess or a start.
ALIKE = 1.15


def bin_of(values: Floats, origin: float, width: Floats | float) -> Floats:
    return np.floor((values - origin) / width + _OFFSET)


def run_starts(*keys: Floats) -> Indices:
    """Where any of the keys differs from its predecessor."""
    changed = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    return np.flatnonzero(np.append(True, changed))
