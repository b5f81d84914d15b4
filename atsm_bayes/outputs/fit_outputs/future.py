"""A fit's outputs by horizon: forecasts, expected rates and responses to shocks."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from atsm_bayes.errors import notify
from atsm_bayes.outputs.analysis import responses, short_rate
from atsm_bayes.outputs.analysis.breakeven import prices_real
from atsm_bayes.outputs.analysis.events import event_probability
from atsm_bayes.outputs.analysis.forecast import forecast
from atsm_bayes.outputs.analysis.inflation import QUOTED, with_inflation
from atsm_bayes.outputs.analysis.quantities import parse_quantity, with_legs
from atsm_bayes.outputs.analysis.scenarios import scenario
from atsm_bayes.outputs.fit_outputs.record import FitRecord, Maturities
from atsm_bayes.support.checks import generator


class FutureOutputs(FitRecord):
    def forecast(
        self,
        horizon: int = 12,
        maturities: Maturities = None,
        *,
        given: Mapping[Any, Any] | None = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> xr.Dataset:
        """Predictive draws of `yields`, `factors` and any `macro` series, `horizon` periods ahead.

        They carry the uncertainty in parameters, in today's state, in shocks and in measurement.
        `draws` is the number of paths a chain: by default one a draw, or 2,000 for a lone estimate.

        `given` makes it a scenario: paths by maturity, spread or macro series, such as
        `{3: [4.0, 4.25], "120-3": {12: 0.0}, "inflation": 2.0}`.

        A model of real yields adds `annual_inflation`, the percent change in prices over a year,
        and `average_inflation`, their yearly change from the latest index on. Both are dated by
        their publication.
        """
        rng = generator(seed)
        if given is None:
            paths = forecast(self._draws, horizon, maturities, draws, rng)
        else:
            paths = scenario(self._draws, horizon, maturities, draws, given, rng)
        return with_inflation(self._draws, paths, rng) if prices_real(self._draws) else paths

    def probability(
        self,
        quantity: Any,
        *,
        below: float | None = None,
        above: float | None = None,
        horizon: int = 12,
        given: Mapping[Any, Any] | None = None,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """The chance of an event `at` each horizon, and at least once `by` it.

        `quantity` is named as in a scenario, so inversion is `probability("120-3", below=0)`.
        With a model of real yields, deflation is `probability("annual_inflation", below=0)`.
        """
        series, quoted = self._draws.process.series, QUOTED if prices_real(self._draws) else ()
        weights = parse_quantity(quantity, [*series, *quoted])
        if quoted and series[0] in weights:
            notify(f"{series[0]!r} is a single period's rate: for a year's, give {quoted[0]!r}.")
        months = with_legs([self._draws.benchmark_maturity], [weights])
        return event_probability(
            self.forecast(horizon, months, given=given, seed=seed), weights, below, above
        )

    def expected_path(
        self, horizon: int | None = None, *, date: Any = None, dynamics: str | None = None
    ) -> xr.Dataset:
        """The short rate that was expected at each horizon, and where it was to settle.

        Parameters
        ----------
        horizon
            In periods of the data. Ten years by default.
        date
            From which, such as "2012-12". By default the last.
        dynamics
            As in `term_premium`, or "risk-neutral".

        Returns
        -------
        xarray.Dataset
            In percent a year: the `mean` by horizon from 0, and its `long_run` level. A model with
            a lower bound adds the `mode`, which is the most likely path.
        """
        return short_rate.expected_path(self._draws, horizon, date, dynamics)

    def liftoff(
        self,
        threshold: float | None = 0.25,
        *,
        date: Any = None,
        hold: int = 1,
        horizon: int | None = None,
        dynamics: str = "physical",
        draws: int | None = None,
        seed: int | None = 0,
    ) -> xr.Dataset:
        """When the short rate leaves the lower bound, over simulated paths.

        Parameters
        ----------
        threshold
            The rate, in percent a year, that it must exceed. With None, only the bound.
        date
            From which, such as "2012-12", using the yields up to then. By default the last.
        hold
            For how many periods in a row it must stay above.
        horizon
            How many periods to wait. Twenty years by default.
        dynamics
            "physical", "forecasters" or "risk-neutral".
        draws, seed
            As in `forecast`.

        Returns
        -------
        xarray.Dataset
            The `months` until lift-off: zero if the rate is above already, and infinite if it does
            not come within the horizon, so quote the median. `lifted` says by horizon whether it
            has come, and its mean over the draws is the probability.
        """
        options = threshold, date, hold, horizon, dynamics, draws
        return short_rate.liftoff(self._draws, *options, generator(seed))

    def responses(
        self,
        horizon: int = 60,
        maturities: Maturities = None,
        *,
        shocks: str = "orthogonalised",
        order: Sequence[str] | None = None,
        date: Any = None,
    ) -> xr.Dataset:
        """Of `yields`, `term_premium` and any `macro` series, to a typical shock to each factor.

        `shocks` is "orthogonalised", with the factors in `order` first, or "generalised". Where
        yields are not affine, as near a lower bound, responses start from the state on `date`,
        such as "2012-12", or by default on the last.
        """
        return responses.responses(self._draws, horizon, maturities, shocks, order, date)

    def variance_decomposition(
        self,
        horizon: int = 60,
        maturities: Maturities = None,
        *,
        shocks: str = "orthogonalised",
        order: Sequence[str] | None = None,
    ) -> xr.Dataset:
        """Each shock's share of the forecast variance of the variables in `responses`.

        Measurement error is left out. Generalised shares overlap, so they need not sum to one.
        """
        return responses.variance_decomposition(self._draws, horizon, maturities, shocks, order)
