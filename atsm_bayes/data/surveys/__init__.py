"""Surveys of forecasters: reading them, and the dates from which they count."""
