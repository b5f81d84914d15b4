"""Creal and Wu's spanned stochastic volatility models, and what their unspanned ones share."""
