"""Arbitrage-free Nelson-Siegel models, and Krippner's. See docs/nelson-siegel.md."""
