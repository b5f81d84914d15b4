"""Model families. Each says only what is particular to it: see docs/architecture.md."""

import pkgutil
from importlib import import_module

from atsm_bayes.errors import unknown_name
from atsm_bayes.families.base import FAMILIES, Family

__all__ = ["Family", "find_family"]


def find_family(name: str) -> type[Family]:
    """One that has been defined, or the built-in one in the module of that name."""
    module = name.replace("-", "_")
    if name not in FAMILIES:
        modules = [found.name for found in pkgutil.iter_modules(__path__)]
        for candidate in [module] if module in modules else modules:
            import_module(f"{__name__}.{candidate}")
    if name not in FAMILIES:
        raise unknown_name("family", name, sorted(FAMILIES))
    return FAMILIES[name]
