"""Creal and Wu's spanned stochastic volatility models, and what their unspanned ones share."""

from atsm_bayes.families.creal_wu.spanned import Spanned

__all__ = ["Spanned"]
