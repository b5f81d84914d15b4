"""A fit's outputs on how yields move, with which to check the model against the data."""

import xarray as xr

from atsm_bayes.data import YieldPanel
from atsm_bayes.outputs.fit_outputs.record import FitRecord, Maturities
from atsm_bayes.support.checks import generator


class CheckOutputs(FitRecord):
    def predictive_checks(
        self, data: YieldPanel | None = None, *, draws: int = 200, seed: int | None = None
    ) -> xr.Dataset:
        """Features of the data beside the same features of `draws` simulated samples.

        `data` may add maturities that were left out of the fit, to check the fit there too.
        """
        from atsm_bayes.outputs.analysis.predictive_checks import predictive_checks

        return predictive_checks(self._draws, data, draws, generator(seed))

    def change_moments(self, maturities: Maturities = None) -> xr.Dataset:
        """The model's variance, skewness and excess kurtosis of one-period changes in yields."""
        from atsm_bayes.outputs.analysis.change_moments import change_moments

        return change_moments(self._draws, maturities)

    def components(self) -> xr.Dataset:
        """For mixture shocks: each component's `probability` by date, given the data so far."""
        from atsm_bayes.outputs.analysis.components import components

        return components(self._draws)

    def volatility(self, maturities: Maturities = None) -> xr.Dataset:
        """By date, the deviation of next period's yields: `filtered` and `smoothed`."""
        from atsm_bayes.outputs.analysis.volatility import volatility

        return volatility(self._draws, maturities)
