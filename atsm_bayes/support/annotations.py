"""Check a user's settings and options against the annotations that declare them."""

from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

import numpy as np

from atsm_bayes.errors import SpecificationError

_WORDS = {
    int: "a whole number that is not negative",
    float: "a number",
    str: "text",
    bool: "true or false",
    NoneType: "",
}


def conforming(name: str, value: Any, hint: Any) -> Any:
    """`value` as the plain type `hint`, with lists as tuples. Other hints let anything pass."""
    if not _is_plain(hint):
        return value
    try:
        return _convert(value, hint)
    except TypeError:
        raise SpecificationError(f"{name} is {value!r}: give {_describe(hint)}.") from None


def _is_plain(hint: Any) -> bool:
    origin, options = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return all(map(_is_plain, options))
    if origin is tuple:
        return options[1:] == (...,) and _is_plain(options[0])
    return origin is Literal or hint in _WORDS


def _convert(value: Any, hint: Any) -> Any:
    origin, options = get_origin(hint), get_args(hint)
    truth = isinstance(value, bool | np.bool_)
    if origin in (Union, UnionType):
        for option in options:
            try:
                return _convert(value, option)
            except TypeError:
                continue
    elif origin is Literal:
        if isinstance(value, str | int) and value in options:
            return value
    elif origin is tuple:
        if isinstance(value, list | tuple | np.ndarray):
            return tuple(_convert(item, options[0]) for item in value)
        if isinstance(value, str):
            return (_convert(value, options[0]),)
    elif (hint is bool and truth) or (hint is str and isinstance(value, str)):
        return hint(value)
    elif hint is int and isinstance(value, Integral) and not truth and int(value) >= 0:
        return int(value)
    elif hint is float and isinstance(value, Real) and not truth and np.isfinite(float(value)):
        return float(value)
    elif hint is NoneType and value is None:
        return None
    raise TypeError(value)


def _describe(hint: Any) -> str:
    origin, options = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return ", or ".join(_describe(option) for option in options if option is not NoneType)
    if origin is Literal:
        return " or ".join(map(repr, options))
    return f"a list, each item {_describe(options[0])}" if origin is tuple else _WORDS[hint]
