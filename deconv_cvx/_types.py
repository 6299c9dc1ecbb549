"""Array types, and helpers that make arrays and mappings safe to hand out."""

from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = Any  # matplotlib is an extra

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


class FrozenDict(dict[_Key, _Value]):
    """Unlike a mapping proxy, it can be pickled and copied, which gives a plain dict."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("This mapping is read-only; copy it with dict(...).")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def set_fields(record: _Value, **fields: Any) -> _Value:
    """Fill in a frozen record, from its own constructor or as a fresh copy."""
    for name, value in fields.items():
        object.__setattr__(record, name, value)
    return record


def frozen(values: ArrayLike) -> Floats:
    """A read-only copy."""
    copy = np.array(values, dtype=float)
    copy.flags.writeable = False
    return copy


# Tails underflow by design, whatever the caller has told numpy to raise.
ignoring_underflow = np.errstate(under="ignore")
