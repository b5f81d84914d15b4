"""Simulated daily yields, to be cut off in the middle of a period."""

from functools import cache

import numpy as np
import pandas as pd

import atsm_bayes as ab
from tests.helpers.support import quietly


@cache
def _table():
    days, rng = pd.bdate_range("2012-01-02", "2020-06-30", name="date"), np.random.default_rng(0)
    level = 4 + 0.03 * rng.standard_normal(len(days)).cumsum()
    curve = level[:, None] + [0, 0.3, 0.8] + 0.05 * rng.standard_normal((len(days), 3))
    oil = 2 + 0.05 * rng.standard_normal(len(days)).cumsum()
    return pd.DataFrame(curve, days, ["m3", "m24", "m120"]).assign(oil=oil)


def table(start=None, end=None):
    """Three maturities, and the macro series `oil`."""
    return _table().loc[start:end].copy()


def panel(start=None, end=None, **options):
    return read(table(start, end), **options)


def read(frame, **options):
    with quietly():
        return ab.YieldPanel.from_frame(frame, units="percent", **options)


def day(dates, position=-1):
    return f"{dates[position]:%Y-%m-%d}"
