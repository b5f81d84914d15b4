"""Turn any panel into one that a discrete-time model can fit."""

import numpy as np

from atsm_bayes.data.conventions import PERIOD_MONTHS
from atsm_bayes.data.maturities import listing
from atsm_bayes.data.panel import YieldPanel
from atsm_bayes.errors import DataError, notify

__all__ = ["PERIOD_MONTHS", "prepare_discrete"]


def prepare_discrete(panel: YieldPanel) -> YieldPanel:
    """Monthly or quarterly continuous zero yields, at whole numbers of periods.

    The user is told of each change. A panel that needs none is returned as it is.
    """
    if not isinstance(panel, YieldPanel):
        raise DataError(
            f"Expected a YieldPanel, not {type(panel).__name__}: "
            "make one with read_yields or YieldPanel.from_frame."
        )
    if panel.frequency not in PERIOD_MONTHS:
        notify(f"Took month-end values of the {panel.frequency} data.")
        panel = panel.resample("monthly")
    # Conversion comes before any maturity is dropped, since each one informs the bootstrap.
    if (zero := panel.to_zero()) is not panel:
        notify(
            f"Converted {panel.compounding} {panel.yield_type} yields "
            "to continuously compounded zero yields."
        )
    return _trim_empty_dates(_drop_unusable_maturities(zero))


def _drop_unusable_maturities(panel: YieldPanel) -> YieldPanel:
    maturities = panel.maturities
    periods = "months" if panel.frequency == "monthly" else "quarters"
    fractional = np.asarray(maturities % PERIOD_MONTHS[panel.frequency] != 0)
    empty = panel.yields.isna().all().to_numpy() & ~fractional
    usable = ~(fractional | empty)
    if not usable.any():
        raise DataError(
            f"No maturity (of {listing(maturities)} months) both has data and is a whole number "
            f"of {periods}: select other maturities or dates."
        )
    for dropped, reason in (
        (fractional, f"that are no whole number of {periods}"),
        (empty, "with no data"),
    ):
        if dropped.any():
            notify(f"Left out maturities {reason}: {listing(maturities[dropped])} (in months).")
    return panel if usable.all() else panel.select(maturities=maturities[usable])


def _trim_empty_dates(panel: YieldPanel) -> YieldPanel:
    dates = panel.dates
    first, last = np.flatnonzero(panel.yields.notna().any(axis=1))[[0, -1]]
    if first == 0 and last == len(dates) - 1:
        return panel
    notify(
        f"Trimmed the dates to {dates[first]:%Y-%m-%d} to {dates[last]:%Y-%m-%d}, "
        "as there are no yields outside them."
    )
    return panel.select(dates[first], dates[last])
