"""Panels of yields: reading them, their conventions, and the bundled data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from atsm_bayes.data.panel import YieldPanel
    from atsm_bayes.data.reader import read_yields

__all__ = ["YieldPanel", "read_yields"]

_MODULES = {"YieldPanel": "panel", "read_yields": "reader"}


def __getattr__(name: str) -> Any:
    # The command takes its choices from `options`, and must not wait for pandas to show its help.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
