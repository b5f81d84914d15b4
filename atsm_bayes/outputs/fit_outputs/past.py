"""A fit's outputs over the dates of its sample: yields, their parts and the factors."""

import xarray as xr

from atsm_bayes.outputs.analysis import decomposition, history, short_rate
from atsm_bayes.outputs.analysis.breakeven import breakeven
from atsm_bayes.outputs.fit_outputs.record import FitRecord, Maturities


class PastOutputs(FitRecord):
    def term_premium(
        self, maturities: Maturities = None, *, dynamics: str | None = None
    ) -> xr.Dataset:
        """Yields, split into expected short rates and a term premium.

        Parameters
        ----------
        maturities
            In months. Ten years by default.
        dynamics
            Whose expectations: "physical" or "forecasters". By default the forecasters', if the
            model gives them dynamics of their own.

        Returns
        -------
        xarray.Dataset
            `term_premium` = `yields` - `expected_short_rate`, by date and maturity, in percent a
            year. The expected short rate is averaged over the bond's life, so the premium includes
            convexity. `attrs["dynamics"]` says whose it is.
        """
        return history.term_premium(self._draws, maturities, dynamics)

    def decompose(
        self, maturities: Maturities = None, *, forward: float = 0, dynamics: str | None = None
    ) -> xr.Dataset:
        """By date, `rate` = `expected_short_rate` + `risk_premium` + `convexity`.

        `term_premium` is the last two together. With `forward`, the rate is for a loan that starts
        so many months ahead: 5y5y is `decompose(60, forward=60)`. `dynamics` is as in
        `term_premium`.
        """
        return decomposition.decompose(self._draws, maturities, forward, dynamics)

    def breakeven(
        self, maturities: Maturities = None, *, forward: float = 0, dynamics: str | None = None
    ) -> xr.Dataset:
        """Breakeven inflation and the nominal yield in parts, from the model `real-nominal`.

        Parameters
        ----------
        maturities
            In months. Ten years by default.
        forward
            The months until the period starts: 5y5y is `breakeven(60, forward=60)`.
        dynamics
            As in `term_premium`.

        Returns
        -------
        xarray.Dataset
            By date and maturity, in percent a year and continuously compounded. `breakeven` is
            `yields` - `real_yield`, and `expected_inflation` + `inflation_risk_premium` -
            `liquidity_premium`. The nominal `yields` are `expected_real_rate` +
            `expected_inflation` + `real_term_premium` + `inflation_risk_premium`.
        """
        return breakeven(self._draws, maturities, forward, dynamics)

    def premium_by_factor(self, maturities: Maturities = None) -> xr.Dataset:
        """The term premium as its long-run `mean` plus each factor's `contribution`, by date."""
        return decomposition.premium_by_factor(self._draws, maturities)

    def excess_returns(
        self, maturities: Maturities = None, *, horizon: int | None = None
    ) -> xr.Dataset:
        """By date, the expected log `excess_return` over `horizon` periods, or a year."""
        return decomposition.excess_returns(self._draws, maturities, horizon)

    def prices_of_risk(self) -> xr.Dataset:
        """By date, the price of each kind of shock."""
        from atsm_bayes.outputs.analysis.prices_of_risk import prices_of_risk

        return prices_of_risk(self._draws)

    def factors(self) -> xr.Dataset:
        """`factors` by date, given all the data: a path a draw, or an estimate's smoothed mean."""
        return history.factors(self._draws)

    def fitted_yields(self, maturities: Maturities = None) -> xr.Dataset:
        """The model's `yields` by date, with no measurement error, at any maturities."""
        return history.fitted_yields(self._draws, maturities)

    def shadow_rate(self) -> xr.Dataset:
        """The rate that would hold if there were no lower bound, given all the data.

        Returns
        -------
        xarray.Dataset
            By date, in percent a year: `shadow_rate`, `bound`, and the larger, `short_rate`.
            `filtered` is the estimate from the yields up to each date, as Wu and Xia publish it.
            Its draws vary only with the parameters.
        """
        return short_rate.shadow_rate(self._draws)
