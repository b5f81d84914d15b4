"""Panels of yields: reading them, their conventions, and the bundled data."""

from atsm_bayes.data.panel import YieldPanel
from atsm_bayes.data.reader import read_yields

__all__ = ["YieldPanel", "read_yields"]
