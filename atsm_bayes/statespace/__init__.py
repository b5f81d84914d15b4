"""Processes: what each draw of the parameters says about yields, with no family in sight."""

import pkgutil
from importlib import import_module

from atsm_bayes.errors import unknown_name
from atsm_bayes.statespace.process import PROCESSES, Process

__all__ = ["Process", "find_process"]


def find_process(kind: str) -> type[Process]:
    """One that has been defined, or the built-in one in the module of that name."""
    if kind not in PROCESSES and kind in (found.name for found in pkgutil.iter_modules(__path__)):
        import_module(f"{__name__}.{kind}")
    if kind not in PROCESSES:
        raise unknown_name("kind of process", kind, sorted(PROCESSES))
    return PROCESSES[kind]
