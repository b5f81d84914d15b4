"""Check a user's settings against the annotations of a family's Settings class."""

from collections.abc import Mapping
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from atsm_bayes.errors import SpecificationError, unknown_name
from atsm_bayes.limits import check_limit

_WORDS = {int: "a whole number", float: "a number", str: "a name", bool: "true or false"}


def make_settings(kind: type, given: Mapping[str, Any]) -> Any:
    """An instance of the dataclass `kind`. Lists become tuples, and counts cannot be negative."""
    hints, checked = get_type_hints(kind), {}
    for name, value in given.items():
        if name not in hints:
            raise unknown_name("setting", name, [*hints, "prior", "restrictions"])
        try:
            checked[name] = _convert(value, hints[name])
        except TypeError:
            raise SpecificationError(
                f"The setting {name} is {value!r}, but must be {_describe(hints[name])}."
            ) from None
    return kind(**checked)


def check_factors(name: str, count: int) -> None:
    """Refuse a model with no factors, or with more than can be fitted."""
    if count < 1:
        raise SpecificationError(f"The setting {name} is {count}, but must be at least 1.")
    check_limit("factors", count)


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
        if isinstance(value, str) and value in options:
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
