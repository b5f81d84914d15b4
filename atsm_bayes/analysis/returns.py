"""Expected excess returns on bonds, and their Sharpe ratios."""

from collections.abc import Sequence

import numpy as np

from atsm_bayes.errors import SpecificationError
from atsm_bayes.kernels.jit import Array
from atsm_bayes.process.base import Loadings, Process, per_period


def ahead(process: Process, now: Loadings, steps: int) -> Loadings:
    """The expectation of `now`'s quantities, `steps` periods later."""
    dynamics = process.dynamics()
    for _ in range(steps):
        now = Loadings(now.at(dynamics.intercept), now.slope @ dynamics.slope)
    return now


def excess_return(process: Process, maturities: Sequence[float], steps: int) -> Loadings:
    """The expected log return from holding each bond for `steps` periods, less the yield for as
    long. It is in percent a year."""
    held = steps * process.step_months
    if min(maturities) <= held:
        raise SpecificationError(
            f"A {min(maturities):g}-month bond cannot be held for {held:g} months and then sold: "
            "choose longer maturities or a shorter holding period."
        )
    months = np.array(maturities, dtype=float)
    bought = process.loadings([*maturities, held])
    sold = ahead(process, process.loadings(list(months - held)), steps)
    cost = np.column_stack([np.diag(months / held), -np.ones(len(months))])
    return bought.combine(cost).minus(sold.combine(np.diag(months / held - 1)))


def sharpe_ratio(process: Process, maturity: float, states: Array) -> Array:
    """Annualised, of one period's log excess return with Jensen's term, at (draw, date, state)."""
    step = process.step_months
    mean = excess_return(process, [maturity], 1).at(states)[..., 0] * per_period(step)
    exposure = process.loadings([maturity - step]).slope[:, 0] * per_period(maturity - step)
    variance = np.einsum("di,dtij,dj->dt", exposure, process.shock_cov(states), exposure)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (mean + variance / 2) / np.sqrt(variance * step / 12)
