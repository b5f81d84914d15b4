"""Look a sampler, an estimator or a plot up by name, and import it only then."""

import inspect
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

from atsm_bayes.errors import SpecificationError, unknown_name
from atsm_bayes.support.annotations import conforming
from atsm_bayes.support.checks import whole_number

#: "module:function" by name. None marks a name that only some families provide.
type Table = Mapping[str, str | None]

_AT_LEAST_ONE = ("starts", "max_depth")


def find_method(
    kind: str, table: Table, name: str, options: Mapping[str, Any]
) -> Callable[..., Any]:
    """The function, after checking these keyword options against its signature."""
    if not isinstance(name, str) or name not in table:
        raise unknown_name(kind, name, table)
    if (location := table[name]) is None:
        usable = " or ".join(repr(other) for other in table if table[other] is not None)
        raise SpecificationError(f"The {kind} {name!r} does not apply to this model: use {usable}.")
    module, attribute = location.split(":")
    function = getattr(import_module(module), attribute)
    known = options_of(function)
    if "executor" in options and "executor" not in known:
        raise SpecificationError(
            f"The {kind} {name!r} runs in one process: leave out the executor, or --workers and "
            "--scheduler."
        )
    for option, value in options.items():
        if option not in known:
            raise unknown_name(f"option of {name}:", option, known or ["(it has none)"])
        if option in _AT_LEAST_ONE and value is not None:
            whole_number(option, value)
        conforming(option, value, known[option].annotation)
    return function


def options_of(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Its keyword-only parameters."""
    parameters = inspect.signature(function).parameters.items()
    return {name: own for name, own in parameters if own.kind is own.KEYWORD_ONLY}
