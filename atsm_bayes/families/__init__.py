"""Model families. Each says only what is particular to it: see docs/architecture.md."""

import pkgutil
from importlib import import_module

from atsm_bayes.errors import unknown_name
from atsm_bayes.families.base import FAMILIES, Family

__all__ = ["FAMILIES", "Family", "built_in_family", "find_family"]


def _modules() -> list[str]:
    return [found.name for found in pkgutil.iter_modules(__path__)]


def built_in_family(name: str) -> type[Family] | None:
    """The one in the module of that name, which is imported only now."""
    if (module := name.replace("-", "_")) not in _modules():
        return None
    members = vars(import_module(f"{__name__}.{module}")).values()
    families = (x for x in members if isinstance(x, type) and issubclass(x, Family))
    return next((family for family in families if vars(family).get("name") == name), None)


def find_family(name: str) -> type[Family]:
    """A built-in family, or else a user's that has been defined."""
    if family := built_in_family(name) or FAMILIES.get(name):
        return family
    for module in _modules():  # Importing a family registers it, for the error to list.
        import_module(f"{__name__}.{module}")
    raise unknown_name("family", name, sorted(FAMILIES))
