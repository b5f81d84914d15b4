"""FitOutputs: all that a fit can say from what it stores. Plots and the report draw on it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from atsm_bayes.data import YieldPanel
from atsm_bayes.errors import notify
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.result import Kind
from atsm_bayes.outputs.analysis import decomposition, history, responses, short_rate
from atsm_bayes.outputs.analysis.breakeven import breakeven, prices_real
from atsm_bayes.outputs.analysis.draws import ProcessDraws
from atsm_bayes.outputs.analysis.events import event_probability
from atsm_bayes.outputs.analysis.forecast import forecast
from atsm_bayes.outputs.analysis.inflation import QUOTED, with_inflation
from atsm_bayes.outputs.analysis.quantities import parse_quantity, with_legs
from atsm_bayes.outputs.analysis.scenarios import scenario
from atsm_bayes.support.checks import generator
from atsm_bayes.support.types import Array

type Maturities = Sequence[float] | float | None


class Caption(NamedTuple):
    """How a page names the model."""

    name: str
    description: str
    citation: str
    prior: str
    has_family: bool  # False for a user's family that this program has not defined


@dataclass(eq=False, repr=False, kw_only=True)
class FitOutputs(ABC):
    _draws: ProcessDraws  # the posterior's, chain after chain, on the panel as last updated
    _kind: Kind
    _method: str
    _posterior: xr.Dataset
    _stats: xr.Dataset
    _summary: pd.DataFrame
    _details: dict[str, Any]
    _problems: list[str]
    _loglik: float | None

    @property
    @abstractmethod
    def _caption(self) -> Caption: ...

    @property
    @abstractmethod
    def _fitted_panel(self) -> YieldPanel:
        """The data that the parameters have seen."""

    @property
    def _knows_prior(self) -> bool:
        """False also if a user set priors in PyMC, since a trace does not record them."""
        is_own = self._details.get("own_prior", True)
        return self.kind != "estimate" and self._caption.has_family and is_own

    @abstractmethod
    def _problem(self) -> Problem: ...

    @abstractmethod
    def _points(self, problem: Problem) -> Array:
        """The draws as (chain, draw, element)."""

    @abstractmethod
    def _prior_and_posterior(self) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
        """Draws of what the summary reports, under each, and the labels of the free elements."""

    @abstractmethod
    def _central_point(self, problem: Problem) -> Array: ...

    @property
    def data(self) -> YieldPanel:
        """The panel as it was fitted: continuous zero yields, and the macro series used."""
        return self._draws.panel

    @property
    def kind(self) -> str:
        """One of "posterior", "quasi-posterior" and "estimate"."""
        return self._kind

    @property
    def method(self) -> str:
        """The name of the sampler or the estimator."""
        return self._method

    @property
    def converged(self) -> bool:
        """When False, `problems` says why."""
        return not self._problems

    @property
    def problems(self) -> list[str]:
        """Each reason not to trust the fit, with its remedy."""
        return list(self._problems)

    @property
    def details(self) -> dict[str, Any]:
        """What the method found on the way, such as the table "modes" or "optima"."""
        return copy.deepcopy(self._details)

    @property
    def loglik(self) -> float | None:
        """An estimate's log-likelihood, for yields in percent. None for a posterior."""
        return self._loglik

    @property
    def aic(self) -> float | None:
        """2 k - 2 loglik, for k free parameters."""
        return self._criterion(2.0)

    @property
    def bic(self) -> float | None:
        """k log(dates) - 2 loglik."""
        return self._criterion(float(np.log(self._details["n_dates"])))

    def _criterion(self, penalty: float) -> float | None:
        size = self._details["n_parameters"]
        return None if self.loglik is None else penalty * size - 2 * self.loglik

    def summary(self) -> pd.DataFrame:
        """A row for each scalar parameter that is not fixed, and for each derived quantity.

        A posterior has mean, sd, quantiles, ess_bulk, ess_tail, r_hat and inefficiency. An
        estimate has estimate and se.
        """
        return self._summary.copy()

    def factors(self) -> xr.Dataset:
        """`factors` by date, given all the data: a path a draw, or an estimate's smoothed mean."""
        return history.factors(self._draws)

    def fitted_yields(self, maturities: Maturities = None) -> xr.Dataset:
        """The model's `yields` by date, with no measurement error, at any maturities."""
        return history.fitted_yields(self._draws, maturities)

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

    @cached_property
    def _at_the_bound(self) -> tuple[xr.Dataset, xr.Dataset]:
        """`shadow_rate` and `liftoff` by default, which tables, plots and text share."""
        return self.shadow_rate(), self.liftoff()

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

    def prices_of_risk(self) -> xr.Dataset:
        """By date, the price of each kind of shock."""
        from atsm_bayes.outputs.analysis.prices_of_risk import prices_of_risk

        return prices_of_risk(self._draws)
