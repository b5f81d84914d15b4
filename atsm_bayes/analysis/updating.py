"""Carry a fit forward over new dates, and judge whether its parameters still serve."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from atsm_bayes.data import YieldPanel
from atsm_bayes.data.frequency import to_even_steps, to_period_ends
from atsm_bayes.data.prepare import PERIOD_MONTHS, convert_to_zero
from atsm_bayes.errors import DataError, notify
from atsm_bayes.process import Process

_DRAWS = 400
# Stale below this effective share of the draws, ...
_FEW_LEFT = 0.1
# ... or if the new dates score this many standard errors below the old ones, or are this many.
_SURPRISE, _GROWTH = 4.0, 0.25


def extended(old: YieldPanel, new: YieldPanel) -> YieldPanel:
    """`old` followed by the later dates of `new`, in the same conventions."""
    if old.frequency in PERIOD_MONTHS and new.frequency not in (old.frequency, "quarterly"):
        notify(f"Took period-end values of the {new.frequency} data.")
        new = new.resample(old.frequency)  # type: ignore[arg-type]
    new = convert_to_zero(new)
    to_regular_dates = to_period_ends if old.frequency in PERIOD_MONTHS else to_even_steps
    if new.frequency != old.frequency:
        raise DataError(
            f"The fit is of {old.frequency} data, and the new data are {new.frequency}: "
            f"give {old.frequency} data."
        )
    last = old.dates[-1]
    if new.dates[-1] <= last:
        raise DataError(
            f"The new data end on or before {last:%Y-%m-%d}, as the fit does: give later dates."
        )
    parts = {"yields": (old.yields, new.yields)}
    if old.macro is not None:
        parts["macro"] = (
            old.macro,
            pd.DataFrame(index=new.dates) if new.macro is None else new.macro,
        )
    joined = {}
    for name, (before, after) in parts.items():
        absent = [str(column) for column in before if column not in after]
        if name == "yields" and len(absent) == before.shape[1]:
            raise DataError(
                "The new data have none of the fit's maturities: give some of "
                f"{', '.join(absent)} months."
            )
        if absent:
            notify(f"The new data lack these {name}, which count as missing: {', '.join(absent)}.")
        after = after.reindex(columns=before.columns)
        if ((after - before).abs() > 1e-6).any(axis=None):
            notify(
                f"The new data revise earlier {name}. The fit's own values are kept: "
                "refit to use them."
            )
        joined[name] = to_regular_dates(
            pd.concat([before, after[after.index > last]]), old.frequency
        )
    joined.setdefault("macro", joined["yields"].iloc[:, :0])
    return old._replace(**joined)


def staleness(process: Process, panel: YieldPanel, fitted_until: Any) -> dict[str, Any]:
    """How the dates after `fitted_until` sit with the draws. `stale` is the reason, or is empty."""
    log_density = process.thinned(_DRAWS).filter(panel).log_density
    count = len(log_density)
    log_density = np.nan_to_num(log_density, nan=-1e10, neginf=-1e10)
    is_new = np.asarray(panel.dates > fitted_until)
    share = 1 / np.sum(softmax(log_density[:, is_new].sum(axis=1)) ** 2) / count
    scores = logsumexp(log_density, axis=0) - np.log(count)
    old, new = scores[~is_new & (scores != 0)], scores[is_new & (scores != 0)]
    surprise = (old.mean() - new.mean()) / old.std() * np.sqrt(new.size) if new.size else 0.0
    reason = ""
    if share < _FEW_LEFT:
        reason = f"the new dates would leave {share:.0%} of the draws' effective number"
    elif surprise > _SURPRISE:
        reason = f"the new dates fit {surprise:.1f} standard errors worse than the old"
    elif is_new.sum() > _GROWTH * (~is_new).sum():
        reason = f"the sample has grown by {is_new.sum() / (~is_new).sum():.0%}"
    return {
        "new_dates": int(is_new.sum()),
        "effective_share": float(share),
        "surprise": float(surprise),
        "stale": reason,
    }
