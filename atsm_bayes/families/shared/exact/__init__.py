"""Gaussian models that price some yields exactly, and estimators from their regressions."""
