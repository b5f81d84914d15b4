"""Look a sampler, an estimator or a plot up by name, and import it only then."""

import inspect
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

from atsm_bayes.errors import SpecificationError, unknown_name

#: "module:function" by name. None marks a name that only some families provide.
type Table = Mapping[str, str | None]


def find_method(
    kind: str, table: Table, name: str, options: Mapping[str, Any]
) -> Callable[..., Any]:
    """The function, after checking that it takes these keyword options."""
    if name not in table:
        raise unknown_name(kind, name, table)
    if (location := table[name]) is None:
        usable = " or ".join(repr(other) for other in table if table[other] is not None)
        raise SpecificationError(f"The {kind} {name!r} does not apply to this model: use {usable}.")
    module, attribute = location.split(":")
    function = getattr(import_module(module), attribute)
    parameters = inspect.signature(function).parameters.values()
    known = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
    for option in options:
        if option not in known:
            raise unknown_name(f"option of {name}:", option, known or ["(it has none)"])
    return function
