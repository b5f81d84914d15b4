"""Judging models: backtests, comparison and calibration. These take whole models and fits."""
