"""Yields and forward rates in parts, the premium by factor, and expected excess returns."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from atsm_bayes.errors import SpecificationError, notify
from atsm_bayes.outputs.analysis.draws import Fitted
from atsm_bayes.outputs.analysis.history import over_history
from atsm_bayes.outputs.analysis.returns import excess_return
from atsm_bayes.outputs.analysis.simulation import centre, mean_state
from atsm_bayes.statespace.process import Loadings
from atsm_bayes.support.checks import maturity_list, whole_number
from atsm_bayes.support.limits import check_limit


def _between(
    curve: Callable[[Sequence[float]], Loadings], start: float, months: list[float]
) -> Loadings:
    """From averages up to each horizon, the average over `months` that begin at `start`."""
    if start == 0:
        return curve(months)
    lengths = np.array(months, dtype=float)
    weights = np.column_stack([np.diag(1 + start / lengths), -start / lengths])
    return curve([*(start + lengths), start]).combine(weights)


def decompose(fitted: Fitted, maturities: Any, forward: float) -> xr.Dataset:
    if not (isinstance(forward, Real) and 0 <= forward < np.inf):
        raise SpecificationError(f"forward is {forward!r}: give the months until the loan starts.")
    process = fitted.process
    months = [fitted.benchmark_maturity] if maturities is None else maturity_list(maturities)
    fitted.supported([forward + month for month in months] + [forward] * bool(forward))
    rate = _between(process.loadings, forward, months)
    expectations = _between(process.expectations, forward, months)
    physical = _between(process.expected_rate, forward, months)
    neutral = _between(lambda ends: process.expected_rate(ends, "risk-neutral"), forward, months)
    premium, risk = rate.minus(expectations), neutral.minus(physical)
    parts = {
        "rate": rate,
        "expected_short_rate": expectations,
        "risk_premium": risk,
        "convexity": premium.minus(risk),
        "term_premium": premium,
    }
    return over_history(fitted, parts, months).assign_attrs(forward=forward)


def premium_by_factor(fitted: Fitted, maturities: Any) -> xr.Dataset:
    process, months = fitted.process, fitted.maturities(maturities, benchmark=True)
    fitted.check_size(len(fitted.panel.dates), len(months), len(process.factors))
    premium, mean = process.term_premium(months), mean_state(process)
    if (explosive := np.isnan(mean[:, 0])).any():
        notify(
            f"The physical dynamics are explosive in {explosive.sum():,} of {len(mean):,} draws, "
            "so the premium has no long-run mean there. It is given as NaN, and the contributions "
            "are measured from the factors' averages over the sample."
        )
    parts = (fitted.states - centre(fitted)[:, None])[:, :, None] * premium.slope[:, None]
    arrays = {
        "contribution": (("date", "maturity", "factor"), parts),
        "mean": (("maturity",), premium.at(mean)),
    }
    return fitted.dataset(arrays, maturity=months)


def excess_returns(fitted: Fitted, maturities: Any, horizon: int | None) -> xr.Dataset:
    process, months = fitted.process, fitted.maturities(maturities, benchmark=True)
    steps = whole_number("horizon", round(12 / process.step_months) if horizon is None else horizon)
    check_limit("horizon", steps)
    returns = {"excess_return": excess_return(process, months, steps)}
    return over_history(fitted, returns, months).assign_attrs(horizon=steps)
