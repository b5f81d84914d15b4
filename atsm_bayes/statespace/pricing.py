"""Pricing: rates as functions of the state, in percent a year at maturities in months."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from atsm_bayes.backend.stacks import call
from atsm_bayes.errors import SpecificationError
from atsm_bayes.statespace.dynamics import Dynamics, Measure
from atsm_bayes.statespace.functions import Loadings, StateFunction
from atsm_bayes.statespace.ops import BOND_RECURSION
from atsm_bayes.support.types import Array, Indices

LONGEST_MONTHS = 1800


def per_period(step_months: float) -> float:
    """What turns percent a year into a decimal rate per period. The one such conversion."""
    return step_months / 1200


class Pricing:
    """Affine Gaussian prices, from the short rate `rate_intercept + rate_loadings @ state`.

    For any other prices, override `yields` and `expected_rate`. Every output follows from those.

    Attributes
    ----------
    arrays
        What the family's `process_arrays` gave, each with a leading axis of draws.
    step_months
        The time from one date to the next.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.arrays, self.step_months = dynamics.arrays, dynamics.step_months

    def yields(self, maturities: Sequence[float]) -> StateFunction:
        """Zero-coupon yields with no measurement error.

        Parameters
        ----------
        maturities
            In months.

        Returns
        -------
        Loadings or Nonlinear
            A quantity for each maturity, in percent a year.
        """
        mean = self.dynamics.mean("risk-neutral")
        return self.recursion(mean, self.arrays["shock_cov"], maturities)

    def expected_rate(
        self, maturities: Sequence[float], measure: Measure = "physical"
    ) -> StateFunction:
        """The short rate's expected average over each bond's life.

        Parameters
        ----------
        maturities
            In months.
        measure
            "physical" or "risk-neutral".

        Returns
        -------
        Loadings or Nonlinear
            A quantity for each maturity, in percent a year.
        """
        mean = self.dynamics.mean(measure)
        return self.recursion(mean, 0.0 * mean.slope, maturities)

    def recursion(self, mean: Loadings, cov: Array, maturities: Sequence[float]) -> Loadings:
        """Affine yields, if the next state were normal with this mean and covariance."""
        rate = self.arrays["rate_intercept"], self.arrays["rate_loadings"]
        cov = per_period(self.step_months) * cov
        return Loadings(*call(BOND_RECURSION, *rate, *mean, cov, self.periods(maturities)))

    def short_rate(self) -> StateFunction:
        return self.expected_rate([self.step_months])

    def expectations(self, maturities: Sequence[float]) -> StateFunction:
        """The part of a yield that is not its term premium."""
        return self.expected_rate(maturities)

    def term_premium(self, maturities: Sequence[float]) -> StateFunction:
        return self.yields(maturities).minus(self.expectations(maturities))

    def later_yields(self, maturities: Sequence[float], steps: int) -> StateFunction:
        """The yields to expect once bonds are `steps` periods older."""
        return next(islice(self.dynamics.expectations(self.yields(maturities)), steps, None))

    def periods(self, maturities: Sequence[float]) -> Indices:
        """Maturities in months as whole steps of the data. Any other raises SpecificationError."""
        steps = np.asarray(maturities, dtype=float) / self.step_months
        sound = (
            (steps >= 1) & (steps * self.step_months <= LONGEST_MONTHS) & (steps == steps.round())
        )
        if not sound.all():
            raise SpecificationError(
                f"This model cannot price a maturity of {maturities[int(sound.argmin())]} months: "
                f"give multiples of {self.step_months:g}, up to {LONGEST_MONTHS}."
            )
        return steps.astype(np.int64)
