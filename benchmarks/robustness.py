"""Every zoo model of nominal yields with its defaults, on seven panels.

    python -m benchmarks.robustness [--keep FOLDER] [--workers N] [--scheduler ADDRESS]

A fit is as `atsm fit --model NAME` makes it: by NUTS, or by regressions for `acm`.
"""

import time
import traceback
import warnings
from functools import cache

import numpy as np
import pandas as pd

import atsm_bayes as ab
from benchmarks import shared
from benchmarks.panels import PANELS, panel, with_macro

QUARTERLY = "hamilton-wu-mf1"  # as in its paper
FIXED_BOUND = "wu-xia"  # It warns that it cannot price negative yields, and then runs for long.
UNFIT = {"no macro series": "-", "below its bound": "not run"}


@cache
def _panel(name, macro):
    """The two US panels take the bundled macro series, over the dates that both have."""
    data = panel(name)
    return with_macro(data) if macro and name in ("Bundled US", "Liu-Wu") else data


def _after_the_last_gap(data):
    gaps = np.flatnonzero(data.yields.isna().any(axis=1))
    return data.select(start=data.dates[gaps[-1] + 1]) if gaps.size else data


def _fit(model, data):
    """A model that refuses gaps is given the dates after the last one."""
    try:
        return model._fit(data, None, 0, False, {})
    except ab.DataError:
        if (complete := _after_the_last_gap(data)) is data:
            raise
        return model._fit(complete, None, 0, False, {})


def cell(job):
    (name, place), started = job, time.process_time()
    warnings.simplefilter("ignore", ab.AtsmWarning)
    model = ab.model(name)
    data = _panel(place, bool(model.settings.get("macro")))
    if model.settings.get("macro") and data.macro is None:
        return {"outcome": "no macro series"}
    if name == FIXED_BOUND and (data.yields < 0).any(axis=None):
        return {"outcome": "below its bound"}
    try:
        fit = _fit(model, data.resample("quarterly") if name == QUARTERLY else data)
        seconds = time.process_time() - started

        outputs = fit.term_premium([120])["term_premium"], fit.forecast(12, seed=1)["yields"]
    except ab.AtsmError as error:
        return {"outcome": "refused", "why": str(error)}
    except Exception:
        return {"outcome": "crashed", "why": traceback.format_exc().splitlines()[-1]}
    summary, notes = fit.summary(), {"seconds": seconds, "dates": len(fit.data.dates)}
    if fit.kind != "estimate":
        notes |= {"r_hat": summary["r_hat"].max(), "ess": summary["ess_bulk"].min()}
        notes["divergent"] = float(fit.idata["sample_stats"]["diverging"].mean())
    # A model with lags has no premium on its first dates.
    finite = np.isfinite(outputs[0][:, :, 12:]).all() and np.isfinite(outputs[1]).all()
    outcome = "not finite" if not finite else "converged" if fit.converged else "not converged"
    attempts = 1 + len(fit.details.get("earlier_attempts", ()))
    return notes | {"outcome": outcome, "attempts": attempts, "why": " ".join(fit.problems)}


def _entry(row):
    if row.outcome != "converged":
        return UNFIT.get(row.outcome, f"**{row.outcome}**")
    return f"{row.seconds:.0f} s" + (f", attempt {row.attempts:.0f}" if row.attempts > 1 else "")


def tables(run):
    names = [name for name in ab.zoo() if name != "real-nominal"]  # No panel has real yields.
    jobs = [(name, place) for name in names for place in PANELS]
    cells = pd.DataFrame(run(cell, jobs), pd.MultiIndex.from_tuples(jobs, names=["model", "panel"]))
    tried = cells[~cells["outcome"].isin(UNFIT)]
    failed = tried[tried["outcome"] != "converged"]
    entries = cells.apply(_entry, axis=1).unstack()[list(PANELS)]
    yield f"{len(tried) - len(failed)} of {len(tried)} fits converged. CPU time of each", entries
    if len(failed):
        yield "What the others said", failed[["why"]].rename(columns={"why": "it said"})


if __name__ == "__main__":
    shared.main_of_jobs("robustness")
