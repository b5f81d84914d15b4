"""Prices when the short rate is the larger of a shadow rate and a bound (Wu and Xia, 2016).

A forward rate is the shadow forward plus a floor's value, at the shadow rate's risk-neutral
variance. A yield averages forwards. Only the floors are interpolated across horizons, so a bound
far below gives the Gaussian model exactly.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from atsm_bayes.backend.stacks import joined, numerics
from atsm_bayes.statespace.bounded.horizons import averaging
from atsm_bayes.statespace.bounded.rates import BoundedRates
from atsm_bayes.statespace.dynamics import Measure
from atsm_bayes.statespace.functions import Loadings
from atsm_bayes.statespace.horizons import at_horizons, over_windows, variances_ahead
from atsm_bayes.statespace.pricing import Pricing, per_period
from atsm_bayes.support.types import Array, Indices

# Periods. One floor, at the middle of its life, stands for a bond no longer than this.
_SHORT = 6


class BoundedPricing(Pricing):
    """rate_intercept and rate_loadings give the shadow rate. Further arrays:

    bound_intercept, bound_loadings    the bound
    rate_spread                        of the shadow rate within a period, which rounds the corner
    bound_leak (optional)              the share of a shadow rate's fall below it that rates follow
    """

    def bound(self) -> Loadings:
        return Loadings(
            self.arrays["bound_intercept"][..., None], self.arrays["bound_loadings"][..., None, :]
        )

    def _floors(self, horizons: Indices, measure: Measure, priced: bool) -> tuple[Loadings, Array]:
        """The gap at each horizon, and its deviation. A `priced` one has convexity in it."""
        mean, cov = self.dynamics.mean(measure), self.shock_cov(measure)
        convexity = per_period(self.step_months) * cov if priced else None
        shadow = at_horizons(self.affine_rate(), mean, horizons, convexity)
        variances = variances_ahead(self.bound().minus(self.affine_rate()), mean, cov, horizons)
        sd = numerics(variances).sqrt(variances + self.arrays["rate_spread"][..., None] ** 2)
        gap = at_horizons(self.bound(), mean, horizons).minus(shadow)
        if "bound_leak" not in self.arrays:
            return gap, sd
        held = 1 - self.arrays["bound_leak"][..., None]
        return Loadings(held * gap.intercept, held[..., None] * gap.slope), held * sd

    def short_rate_at(self, shadow: Array, bound: Array) -> Array:
        """From those two, by draw and anything else."""
        leak = self.arrays.get("bound_leak", np.zeros(1))
        return np.maximum(shadow, bound) - (leak * (bound - shadow).clip(0.0).T).T

    def _averages(
        self, shadow: Loadings, maturities: Sequence[float], measure: Measure, priced: bool
    ) -> BoundedRates:
        periods = self.periods(maturities)
        horizons, weights = averaging(0 * periods, periods)
        return BoundedRates(shadow, weights, *self._floors(horizons, measure, priced))

    def yields(self, maturities: Sequence[float]) -> BoundedRates:
        return self._averages(
            self.affine_yields(maturities), maturities, "risk-neutral", priced=True
        )

    def expected_rate(
        self, maturities: Sequence[float], measure: Measure = "physical"
    ) -> BoundedRates:
        shadow = self.recursion(self.dynamics.mean(measure), None, maturities)
        return self._averages(shadow, maturities, measure, priced=False)

    def forwards(self, starts: Sequence[float]) -> BoundedRates:
        """With a floor at each horizon itself."""
        horizons, cov = (
            self.periods(starts),
            per_period(self.step_months) * self.shock_cov("risk-neutral"),
        )
        shadow = at_horizons(self.affine_rate(), self.dynamics.mean("risk-neutral"), horizons, cov)
        floors = self._floors(horizons, "risk-neutral", priced=True)
        return BoundedRates(shadow, np.eye(len(horizons)), *floors)

    def surveyed_yield(
        self, maturity: float, par: bool, starts: Indices, stops: Indices, measure: Measure
    ) -> BoundedRates:
        """A later floor's expected value is a floor too. A few of a bond's floors stand for all."""
        (months, legs), mean = self.legs(maturity, par), self.dynamics.mean(measure)
        shadow = over_windows(self.affine_yields(months).combine(legs[None]), mean, starts, stops)
        periods = self.periods(months)
        points, shares = np.polynomial.legendre.leggauss(1 if periods[-1] <= _SHORT else 3)
        nodes = (periods[-1] * (1 + points) / 2).astype(np.int64)
        shares *= (nodes[:, None] < periods) @ (legs / periods)
        gaps, sd = self._floors(nodes, "risk-neutral", priced=True)
        (horizons, weights), later, variances = averaging(starts, stops), [], []
        for j in range(len(nodes)):
            gap = Loadings(gaps.intercept[..., j : j + 1], gaps.slope[..., j : j + 1, :])
            later.append(at_horizons(gap, mean, horizons))
            added = variances_ahead(gap, mean, self.shock_cov(measure), horizons)
            variances.append(sd[..., j : j + 1] ** 2 + added)
        sd = numerics(sd).sqrt(joined(variances))
        every = np.hstack([share * weights for share in shares / shares.sum()])
        return BoundedRates(shadow, every, reduce(Loadings.beside, later), sd)
