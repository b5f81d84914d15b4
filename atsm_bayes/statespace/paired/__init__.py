"""The filter of two dates at once: persistent errors, averages, changing volatility, fat tails."""
