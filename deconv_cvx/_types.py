"""Array types, and the helper that makes an array safe to hand out."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]


def frozen(values: ArrayLike) -> Floats:
    """A read-only copy."""
    copy = np.array(values, dtype=float)
    copy.flags.writeable = False
    return copy


# Tails underflow by design, whatever the caller has told numpy to raise. It adds one stack frame.
ignoring_underflow = np.errstate(under="ignore")
