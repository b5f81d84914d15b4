"""The process of both curves. Its blocks are nominal yields, real yields, inflation and surveys."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from atsm_bayes.backend.jit import as_input
from atsm_bayes.backend.stacks import constant, joined
from atsm_bayes.data import YieldPanel
from atsm_bayes.data.surveys.frame import yield_of
from atsm_bayes.statespace.dynamics import Measure
from atsm_bayes.statespace.functions import Loadings, StateFunction
from atsm_bayes.statespace.gaussian import GaussianProcess
from atsm_bayes.statespace.observations import Measurement, Observation, Series
from atsm_bayes.statespace.paired.days import days_of_period
from atsm_bayes.statespace.paired.process import PairedProcess
from atsm_bayes.statespace.process import Finished
from atsm_bayes.statespace.real import RealPricing, RealYields
from atsm_bayes.statespace.surveys import Window
from atsm_bayes.support.types import Array, Indices


class RealNominalProcess(GaussianProcess):
    """Beside the arrays of `RealPricing`, it has two constants.

    inflation_lag    the periods from when prices are measured to when they are published
    usual_inflation  the rate about which surveys' annual compounding is linearised
    """

    kind = "real_nominal"
    pricing_class = RealPricing

    @cached_property
    def real_block(self) -> RealYields:
        months = self.pricing.real_maturities
        return RealYields(months, self.pricing.real_yields(months), self.arrays["real_error_sd"])

    def observations(self) -> list[Observation]:
        sd = self.arrays["inflation_sd"][..., None]
        return [
            self.yield_block,
            self.real_block,
            Series(self.series, self.pricing.inflation(), sd),
        ]

    def curves(self, panel: YieldPanel) -> Array:
        real = panel._real.reindex(columns=self.pricing.real_maturities)
        return np.hstack([super().curves(panel), real.to_numpy(dtype=float)])

    def seen(self, panel: YieldPanel) -> Array:
        others = super().seen(panel)[:, len(self.maturities) :]
        return as_input(np.hstack([self.curves(panel), others]))

    @cached_property
    def _measured_curve(self) -> Measurement:
        return self.measured_yields(self.maturities).beside(self.real_block.measurement())

    def known_series(self, states: Array) -> Array:
        """A simulated panel has inflation, and no price index."""
        return np.full((*states.shape[:-1], 1), np.nan)

    def surveyed_means(self, windows: Sequence[Window], measure: Measure) -> StateFunction:
        """Forecasters date inflation by when it is measured, and compound it yearly."""
        of_prices = np.array([not yield_of(window.variable) for window in windows])
        lags = round(constant(self.arrays["inflation_lag"])) * of_prices
        published = [
            x._replace(start=x.start + lag, stop=x.stop + lag)
            for x, lag in zip(windows, lags, strict=True)
        ]
        means = super().surveyed_means(published, measure)
        assert isinstance(means, Loadings)
        usual = constant(self.arrays["usual_inflation"]) * of_prices
        growth = np.exp(usual / 100)
        return Loadings(
            100 * (growth - 1) + growth * (means.intercept - usual), growth[:, None] * means.slope
        )


class PersistentRealNominalProcess(RealNominalProcess, PairedProcess):
    """The errors of both curves persist. `real_error_root` is by real maturity."""

    kind = "real_nominal_paired"

    @cached_property
    def real_block(self) -> RealYields:
        block, root = super().real_block, self.arrays["real_error_root"]
        return replace(block, error_sd=block.error_sd * (1 - root**2) ** 0.5, root=root)

    def _both(self, name: str) -> Any:
        return joined([self.arrays[name], self.arrays[f"real_{name}"]])

    def _roots(self) -> Array:
        return self._both("error_root")

    def _order(self, n_series: int) -> tuple[Indices, int]:
        """With normal shocks of constant size, any order gives the same likelihood."""
        return np.arange(n_series), n_series - len(self.windows)

    def _bound_of(self, panel: YieldPanel) -> Array:
        return np.empty((len(panel.dates), 0))

    def within_period(self, last: Finished, yields: Array) -> Array:
        """As for one curve, by dynamics that remember the errors of both."""
        errors = {name: self._both(name) for name in ("error_sd", "error_root")}
        dynamics = replace(self.dynamics, arrays={**self.arrays, **errors})
        curve = self.yield_block.mean.beside(self.real_block.mean)
        state = dynamics.with_memory(last.mean[:, : dynamics.size])
        dynamics.memory(state).errors[:] = last.yields - curve.at(state)
        return days_of_period(dynamics, curve, last._replace(mean=state), yields)
