"""A fit's outputs on how yields move, with which to check the model against the data."""

import xarray as xr

from atsm_bayes.data import YieldPanel
from atsm_bayes.outputs.fit_outputs.record import FitRecord, Maturities
from atsm_bayes.support.checks import generator


class CheckOutputs(FitRecord):
    def predictive_checks(
        self, data: YieldPanel | None = None, *, draws: int = 200, seed: int | None = None
    ) -> xr.Dataset:
        """Posterior predictive checks: features of the data beside those of simulated samples.

        Parameters
        ----------
        data
            A panel with maturities that were left out of the fit, to check the fit there too. The
            coordinate `held_out` marks them.
        draws
            The number of samples to simulate.
        seed
            A whole number repeats the draws. By default they are fresh.

        Returns
        -------
        xarray.Dataset
            One chain, by `source`, which is "observed" or "replicated", and by maturity. In
            percentage points: `mean_yield`; `change_sd` and `change_quantile`, of one-period
            changes; and `fit_bias` and `fit_rmse`, of the pricing errors. Also `change_skewness`,
            `change_excess_kurtosis` and `change_density`; `residual_autocorrelation` by lag, of the
            one-step forecast errors; and `regression_loadings` by factor. `residual_norm`, the
            largest cross-correlation at each lag, has no maturity, and the model's own `loadings`
            have no source.

        Raises
        ------
        DataError
            If `data` has no yields on the fit's dates.

        Examples
        --------
        >>> checks = fit.predictive_checks(draws=50, seed=1)
        >>> tails = ab.quantiles(checks["change_excess_kurtosis"])
        """
        from atsm_bayes.outputs.analysis.predictive_checks import predictive_checks

        return predictive_checks(self._draws, data, draws, generator(seed))

    def change_moments(self, maturities: Maturities = None) -> xr.Dataset:
        """The model's unconditional moments of one-period changes in yields.

        Parameters
        ----------
        maturities
            In months. By default, those fitted.

        Returns
        -------
        xarray.Dataset
            By maturity: `variance`, in squared percentage points, `skewness` and `excess_kurtosis`.
            In draws with explosive dynamics they are NaN, with a warning.
        """
        from atsm_bayes.outputs.analysis.change_moments import change_moments

        return change_moments(self._draws, maturities)

    def components(self) -> xr.Dataset:
        """Which component of a mixture each date's shock came from, as in Lemke's models.

        Returns
        -------
        xarray.Dataset
            `probability` by date and component, given the data up to that date. Components are
            numbered from 1.

        Raises
        ------
        SpecificationError
            If the model's shocks are not a mixture.
        """
        from atsm_bayes.outputs.analysis.components import components

        return components(self._draws)

    def volatility(self, maturities: Maturities = None) -> xr.Dataset:
        """The conditional standard deviation of next period's yields.

        Parameters
        ----------
        maturities
            In months. By default, those fitted.

        Returns
        -------
        xarray.Dataset
            By date and maturity, in percentage points over one period, not annualised, and with no
            measurement error. `filtered` uses the data up to each date, and `smoothed` all of them.
        """
        from atsm_bayes.outputs.analysis.volatility import volatility

        return volatility(self._draws, maturities)
