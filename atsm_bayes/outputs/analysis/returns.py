"""Expected excess returns on bonds, and their Sharpe ratios."""

from collections.abc import Sequence

import numpy as np

from atsm_bayes.errors import SpecificationError
from atsm_bayes.statespace.functions import StateFunction
from atsm_bayes.statespace.process import Process
from atsm_bayes.support.types import Array


def excess_return(process: Process, maturities: Sequence[float], steps: int) -> StateFunction:
    """The expected log return from holding each bond for `steps` periods, less the yield for as
    long. It is in percent a year."""
    held = steps * process.step_months
    if min(maturities) <= held:
        raise SpecificationError(
            f"A {min(maturities):g}-month bond cannot be held for {held:g} months and then sold: "
            "choose longer maturities or a shorter holding period."
        )
    months = np.array(maturities, dtype=float)
    bought = process.pricing.yields([*maturities, held])
    sold = process.pricing.later_yields(list(months - held), steps)
    cost = np.column_stack([np.diag(months / held), -np.ones(len(months))])
    return bought.combine(cost).minus(sold.combine(np.diag(months / held - 1)))


def sharpe_ratio(process: Process, maturity: float, states: Array) -> Array:
    """Annualised, of one period's log excess return with Jensen's term, at (draw, date, state).

    That term is minus the return's risk-neutral mean, so only the gap between the drifts is left.
    """
    step = process.step_months
    dynamics, sold = process.dynamics, process.pricing.yields([maturity - step])
    exposure = np.broadcast_to(sold.jacobian(dynamics.mean().at(states))[:, :, 0], states.shape)
    gap = dynamics.mean("risk-neutral").minus(dynamics.mean()).at(states)
    variance = np.einsum("dti,dtij,dtj->dt", exposure, dynamics.shock_cov(states), exposure)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.vecdot(gap, exposure) / np.sqrt(variance * step / 12)
