"""When arithmetic in float64, which is all that a tape has, gives the result of another type."""

from collections.abc import Callable, Sequence
from math import inf, prod
from typing import Any

import numpy as np
import pytensor.scalar as ps

from atsm_bayes.backend.tape.terms import Term

_LARGEST_EXACT = 2**53

# From bounds on the sizes of whole operands, a bound on the size of the result.
_GROWTH: dict[type, Callable[[Sequence[float]], float]] = {
    ps.Add: sum,
    ps.Sub: sum,
    ps.Mul: prod,
    ps.Sqr: lambda sizes: sizes[0] * sizes[0],
    ps.Switch: lambda sizes: max(sizes[1:]),
    ps.Second: lambda sizes: sizes[1],
    **dict.fromkeys((ps.Neg, ps.Abs, ps.Sign, ps.Cast, ps.Identity), max),
    **dict.fromkeys((ps.Maximum, ps.Minimum, ps.Clip), max),
}


class InexpressibleError(Exception):
    """A tape cannot compute this. The message names what, to follow "The model uses"."""


def fits_in_floats(array: np.ndarray) -> bool:
    """Whether float64 holds every element exactly."""
    if array.dtype.kind not in "iu" or array.itemsize < 8:
        return array.dtype.kind in "biuf"
    with np.errstate(invalid="ignore"):
        return bool((array.astype(float).astype(array.dtype) == array).all())


def as_terms(array: Any) -> np.ndarray:
    array = np.asarray(array)
    if array.dtype == object:
        return array
    if not fits_in_floats(array):
        raise InexpressibleError(f"{array.dtype} values that float64 cannot hold")
    return array.astype(float).astype(object)


def largest(array: np.ndarray) -> float:
    """A bound on the size of the elements. It is infinite unless all are known to be whole."""
    sizes = (
        x.largest if type(x) is Term else abs(x) if float(x).is_integer() else inf
        for x in as_terms(array).flat
    )
    return max(sizes, default=0.0)


def set_largest(array: Any, bound: float) -> None:
    """Note that the elements are whole, and at most this large."""
    for element in np.asarray(array).flat:
        if type(element) is Term:
            element.largest = min(element.largest, bound)


def whole_bound(kind: type, sizes: Sequence[float], dtype: str) -> float | None:
    """A bound on the result of this scalar op, if it is sure to be whole and to fit `dtype`."""
    if kind not in _GROWTH or (dtype.startswith("uint") and kind in (ps.Sub, ps.Neg)):
        return None
    if dtype.startswith("float"):
        room = 2 ** (np.finfo(dtype).nmant + 1)
    else:
        room = min(np.iinfo(dtype).max, _LARGEST_EXACT - 1)
    bound = _GROWTH[kind](sizes)
    return bound if bound <= room else None
