"""Sort rows by several keys as `numpy.lexsort` does, but several times faster if they are many."""

import numpy as np

from deconv_cvx._types import Floats, Indices

# With fewer rows, looking at the keys costs more than it saves.
_MANY = 2000
# numpy sorts so many different whole numbers by radix, in one pass.
_RADIX = 2**16


def is_sorted(values: Floats) -> bool:
    return bool((values[1:] >= values[:-1]).all())


def order_by(keys: list[Floats]) -> Indices:
    """The last key comes first. Rows that are equal in every key keep their order."""
    count = len(keys[0])
    if len(keys) == 1 and is_sorted(keys[0]):
        return np.arange(count)
    if count < _MANY:
        return np.lexsort(keys)
    codes, minor = _as_one_code(keys)
    if codes is None:
        return _by_floats(keys)
    if not minor:
        return np.argsort(codes, kind="stable")
    order = order_by(minor)
    return order[np.argsort(codes[order], kind="stable")]


def _as_one_code(keys: list[Floats]) -> tuple[Indices | None, list[Floats]]:
    """As many of the last keys as are whole numbers of a small range; and the keys that remain."""
    codes, size, minor = None, 1.0, list(keys)
    while minor:
        key = minor[-1]
        if not (key[:50] == np.floor(key[:50])).all():
            break
        least = float(key.min())
        span = float(key.max()) - least + 1
        if not size * span < _RADIX:
            break
        own = (key - least).astype(np.uint16)
        if not (own + least == key).all():
            break
        codes = own if codes is None else codes * np.uint16(span) + own
        size *= span
        minor.pop()
    return codes, minor


def _by_floats(keys: list[Floats]) -> Indices:
    """The quickest sort is not stable, so any ties are sorted again."""
    order = np.argsort(keys[-1])
    values = keys[-1][order]
    equal = ~(values[1:] > values[:-1])
    if equal.any():
        tied = np.append(equal, False) | np.append(False, equal)
        some = np.sort(order[tied])
        order[tied] = some[np.lexsort([key[some] for key in keys])]
    return order
