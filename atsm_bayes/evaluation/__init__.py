"""Judging models: backtests and comparison. These take whole models and fits."""
