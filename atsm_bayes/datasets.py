"""Data that ship with the library. docs/data.md describes them and credits their sources."""

from atsm_bayes.data.datasets import us_treasury

__all__ = ["us_treasury"]
