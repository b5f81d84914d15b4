"""Prices of inflation-indexed bonds, and the block of their yields.

A period's inflation, in percent a year, is the process's one macro series: affine in the state at
that period's end, with a shock of its own that is not priced. The further arrays are

    inflation_sd                             of that shock
    liquidity_intercept, liquidity_loadings  a spread that discounts indexed bonds alone
    real_maturities, real_error_sd           the real yields that were fitted, and their errors
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atsm_bayes.backend.stacks import is_graph, times
from atsm_bayes.statespace.dynamics import Measure
from atsm_bayes.statespace.functions import Loadings
from atsm_bayes.statespace.horizons import averages
from atsm_bayes.statespace.observations import Observation
from atsm_bayes.statespace.pricing import Pricing, per_period
from atsm_bayes.support.types import Array


class RealPricing(Pricing):
    """Nominal prices as usual, and real ones from the same factors."""

    @property
    def real_maturities(self) -> list[float]:
        """Those that were fitted."""
        months = self.arrays["real_maturities"]
        return np.asarray(months.data if is_graph(months) else months[0]).astype(int).tolist()

    def inflation(self) -> Loadings:
        """That of the period just ended, but for its own shock."""
        return Loadings(self.arrays["macro_intercept"], self.arrays["macro_loadings"])

    def expected_inflation(self, maturities: Sequence[float], measure: Measure) -> Loadings:
        """The expected average over each bond's life."""
        mean = self.dynamics.mean(measure)
        return averages(self.inflation().expectation(mean, None), mean, self.periods(maturities))

    def real_yields(self, maturities: Sequence[float], *, liquid: bool = False) -> Loadings:
        """Indexed bonds' yields or, if `liquid`, what they would be with no liquidity spread.

        Counting in goods makes these ordinary bonds: the short rate is less by the log of expected
        gross inflation, and the state's drift gains its covariance with inflation.
        """
        mean, inflation = self.dynamics.mean("risk-neutral"), self.inflation()
        scale, loadings = per_period(self.step_months), inflation.slope[..., 0, :]
        cov = scale * self.shock_cov("risk-neutral")
        shift = times(cov, loadings)
        variance = (shift * loadings).sum(axis=-1) + scale * self.arrays["inflation_sd"] ** 2
        intercept, slope = self.affine_rate().minus(inflation.expectation(mean, None))
        intercept = intercept - variance[..., None] / 2
        if not liquid:
            intercept = intercept + self.arrays["liquidity_intercept"][..., None]
            slope = slope + self.arrays["liquidity_loadings"][..., None, :]
        tilted = Loadings(mean.intercept + shift, mean.slope)
        return averages(Loadings(intercept, slope), tilted, self.periods(maturities), cov)


@dataclass(frozen=True, eq=False)
class RealYields(Observation):
    """`names` are maturities. Errors follow an AR(1), and `error_sd` is that of its shocks."""

    table = "real"

    root: Array | None = None

    def draw(self, states: Array, rng: np.random.Generator) -> Array:
        errors = self.error_sd[:, None] * rng.standard_normal((*states.shape[:2], len(self.names)))
        if self.root is not None:
            errors[:, 0] /= np.sqrt(1 - self.root**2)
            for date in range(1, errors.shape[1]):
                errors[:, date] += self.root * errors[:, date - 1]
        return self.mean.at(states) + errors
