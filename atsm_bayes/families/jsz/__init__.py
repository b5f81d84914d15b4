"""Joslin, Singleton and Zhu (2011). See docs/jsz-and-acm.md."""
