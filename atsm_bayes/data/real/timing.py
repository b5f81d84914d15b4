"""Which real yield goes with which nominal one. A breakeven needs both from about the same day."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from atsm_bayes.data.conventions import PERIOD_MONTHS
from atsm_bayes.data.days import at_the_edge
from atsm_bayes.data.frequency import align, to_period_ends
from atsm_bayes.data.options import Frequency

if TYPE_CHECKING:
    from atsm_bayes.data.panel import YieldPanel

# Holidays and weekly data leave the two curves up to this far apart.
_NEAR = pd.Timedelta(days=6)


def on_dates_of(panel: "YieldPanel", real: pd.DataFrame, own: Frequency | None) -> pd.DataFrame:
    """Real yields of frequency `own`, indexed by their days, as rows of the panel."""
    dates, frequency, real = panel.dates, panel.frequency, real.dropna(how="all")
    if real.empty:
        return real.reindex(dates)
    if own in PERIOD_MONTHS and frequency in PERIOD_MONTHS:
        if panel._ends_early():
            real = real[real.index <= panel.as_of[-1] + _NEAR]
        return real.reindex(dates) if real.empty else align(real, own, dates, frequency)
    if own in PERIOD_MONTHS:
        # A period's last day may be no trading day, so its figure goes to the last that was.
        quoted = panel.yields.dropna(how="all").index
        rows = quoted.get_indexer(real.index, "ffill", tolerance=_NEAR)
        return real[rows >= 0].groupby(quoted[rows[rows >= 0]]).last().reindex(dates)
    if frequency == "daily":
        return real.reindex(dates)
    if panel.averaged and frequency in PERIOD_MONTHS:
        so_far = real[: panel.as_of[-1]]
        return (so_far if so_far.empty else to_period_ends(so_far, frequency, True)).reindex(dates)
    latest = {
        months: column.dropna().reindex(panel.as_of, method="ffill", tolerance=_NEAR).to_numpy()
        for months, column in real.items()
    }
    return pd.DataFrame(latest, dates)


def extended_real(old: "YieldPanel", new: "YieldPanel", panel: "YieldPanel") -> pd.DataFrame:
    """For `panel`, which is `old` carried on by `new`: each row's go with its nominal yields."""

    def from_same_days(source: "YieldPanel") -> pd.DataFrame:
        days = source.as_of.to_series(index=source.dates).reindex(panel.dates)
        same = np.abs(days - panel.as_of) < pd.Timedelta(days=3)  # A weekend apart is the same.
        return source._real.reindex(index=panel.dates[same], columns=old._real.columns).reindex(
            panel.dates
        )

    kept, offered = from_same_days(old), from_same_days(new)
    moved = np.asarray(~panel.as_of.isin(old.as_of))[:, None] & offered.notna().to_numpy()
    return kept.mask(moved | (kept.isna() & at_the_edge(kept)), offered)
