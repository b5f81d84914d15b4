"""Fit: a model that has met data. Every sampler and estimator gives one."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from atsm_bayes.api import storage
from atsm_bayes.api.record import Record, central_point, inference_data, stored_points
from atsm_bayes.data import YieldPanel
from atsm_bayes.data.extension import extended
from atsm_bayes.data.quoting import month_span
from atsm_bayes.errors import ConvergenceWarning, DataError, SpecificationError, notify
from atsm_bayes.inference.bridge import Estimate
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.samplers.evidence import log_marginal_likelihood
from atsm_bayes.outputs.analysis import decomposition, history, responses, updating
from atsm_bayes.outputs.analysis.draws import Fitted
from atsm_bayes.outputs.analysis.events import event_probability
from atsm_bayes.outputs.analysis.forecast import forecast
from atsm_bayes.outputs.analysis.quantities import parse_quantity, with_legs
from atsm_bayes.outputs.analysis.scenarios import scenario
from atsm_bayes.outputs.plots import PLOTS
from atsm_bayes.support.checks import generator, whole_number
from atsm_bayes.support.files import replacing
from atsm_bayes.support.lookup import find_method

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from atsm_bayes.api.model import Model
    from atsm_bayes.inference.identification import Identification

type Maturities = Sequence[float] | float | None


def load(path: str | os.PathLike[str]) -> "Fit":
    """The fit that `Fit.save` wrote, in this or any earlier version."""
    return Fit(storage.read_record(path))


class Fit:
    """Draws, or a point estimate, with all that is needed to use them. It never changes.

    Outputs are xarray Datasets whose first dims are chain and draw, in percent a year, with
    maturities in months. `atsm_bayes.quantiles` turns any of their variables into bands.
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        self._fitted = Fitted(record.process, record.panel, record.shape, record.kind == "estimate")

    def __repr__(self) -> str:
        chains, draws = self._record.shape
        return (
            f"<Fit of {self._record.specification.name} by {self.method}: {self.kind}, "
            f"{chains} x {draws} draws, {month_span(self.data)}, "
            f"{'converged' if self.converged else 'NOT converged'}>"
        )

    @property
    def model(self) -> "Model":
        """The model that was fitted, with its prior."""
        from atsm_bayes.api.model import Model

        return Model(self._record.specification)

    @property
    def data(self) -> YieldPanel:
        """The panel as it was fitted: continuous zero yields, and the macro series used."""
        return self._record.panel

    @property
    def kind(self) -> str:
        """One of "posterior", "quasi-posterior" and "estimate"."""
        return self._record.kind

    @property
    def method(self) -> str:
        """The name of the sampler or the estimator."""
        return self._record.method

    @cached_property
    def idata(self) -> xr.DataTree:
        """For ArviZ: posterior, sample_stats and observed_data."""
        return inference_data(self._record.posterior, self._record.stats, self.data)

    @property
    def converged(self) -> bool:
        """When False, `problems` says why."""
        return not self._record.problems

    @property
    def problems(self) -> list[str]:
        """Each reason not to trust the fit, with its remedy."""
        return list(self._record.problems)

    @property
    def details(self) -> dict[str, Any]:
        """What the method found on the way, such as the table "modes" or "optima"."""
        return copy.deepcopy(self._record.details)

    @property
    def loglik(self) -> float | None:
        """An estimate's log-likelihood, for yields in percent. None for a posterior."""
        return self._record.loglik

    @property
    def aic(self) -> float | None:
        """2 k - 2 loglik, for k free parameters."""
        return self._criterion(2.0)

    @property
    def bic(self) -> float | None:
        """k log(dates) - 2 loglik."""
        return self._criterion(float(np.log(self._record.details["n_dates"])))

    def _criterion(self, penalty: float) -> float | None:
        size = self._record.details["n_parameters"]
        return None if self.loglik is None else penalty * size - 2 * self.loglik

    def summary(self) -> pd.DataFrame:
        """A row for each scalar parameter that is not fixed, and for each derived quantity.

        A posterior has mean, sd, quantiles, ess_bulk, ess_tail, r_hat and inefficiency. An
        estimate has estimate and se.
        """
        return self._record.summary.copy()

    def factors(self) -> xr.Dataset:
        """`factors` by date, given all the data: a path a draw, or an estimate's smoothed mean."""
        return history.factors(self._fitted)

    def fitted_yields(self, maturities: Maturities = None) -> xr.Dataset:
        """The model's `yields` by date, with no measurement error, at any maturities."""
        return history.fitted_yields(self._fitted, maturities)

    def term_premium(self, maturities: Maturities = None) -> xr.Dataset:
        """`term_premium` = `yields` - `expected_short_rate`, by date. Ten years by default.

        The expected short rate is averaged over the bond's life, so the premium includes convexity.
        """
        return history.term_premium(self._fitted, maturities)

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
        """
        if given is None:
            return forecast(self._fitted, horizon, maturities, draws, generator(seed))
        return scenario(self._fitted, horizon, maturities, draws, given, generator(seed))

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
        """
        weights = parse_quantity(quantity, self._fitted.process.series)
        months = with_legs([self._fitted.benchmark_maturity], [weights])
        return event_probability(
            self.forecast(horizon, months, given=given, seed=seed), weights, below, above
        )

    def decompose(self, maturities: Maturities = None, *, forward: float = 0) -> xr.Dataset:
        """By date, `rate` = `expected_short_rate` + `risk_premium` + `convexity`.

        `term_premium` is the last two together. With `forward`, the rate is for a loan that starts
        so many months ahead: 5y5y is `decompose(60, forward=60)`.
        """
        return decomposition.decompose(self._fitted, maturities, forward)

    def premium_by_factor(self, maturities: Maturities = None) -> xr.Dataset:
        """The term premium as its long-run `mean` plus each factor's `contribution`, by date."""
        return decomposition.premium_by_factor(self._fitted, maturities)

    def excess_returns(
        self, maturities: Maturities = None, *, horizon: int | None = None
    ) -> xr.Dataset:
        """By date, the expected log `excess_return` over `horizon` periods, or a year."""
        return decomposition.excess_returns(self._fitted, maturities, horizon)

    def responses(
        self,
        horizon: int = 60,
        maturities: Maturities = None,
        *,
        shocks: str = "orthogonalised",
        order: Sequence[str] | None = None,
    ) -> xr.Dataset:
        """Of `yields`, `term_premium` and any `macro` series, to a typical shock to each factor.

        `shocks` is "orthogonalised", with the factors in `order` first, or "generalised".
        """
        return responses.responses(self._fitted, horizon, maturities, shocks, order)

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
        return responses.variance_decomposition(self._fitted, horizon, maturities, shocks, order)

    def update(self, new_data: YieldPanel) -> "Fit":
        """A fit with the same draws that has also filtered the later dates of `new_data`.

        Later days of an unfinished week, month or quarter replace its values. It warns if the
        parameters have gone stale, and `details["update"]` gives the evidence.
        """
        record = self._record
        if not isinstance(new_data, YieldPanel):
            raise DataError(
                "The new data must be a YieldPanel: use read_yields or YieldPanel.from_frame."
            )
        panel = extended(record.panel, self._with_built_series(new_data))
        fitted = record.fitted_panel
        evidence = updating.staleness(record.process, panel, fitted)
        if evidence["stale"]:
            notify(f"The fit has gone stale, as {evidence['stale']}: fit the model again.")
        original = fitted if evidence["replaced_dates"] else None
        details = record.details | {"update": evidence}
        return Fit(replace(record, panel=panel, original=original, details=details))

    def _with_built_series(self, data: YieldPanel) -> YieldPanel:
        """With the macro series that the family builds from others, such as an output gap."""
        specification, series = self._record.specification, list(self._record.process.series)
        if data.macro is None or set(series) <= set(data.macro) or not specification.is_defined:
            return data
        try:
            built = specification.prepare(data)
        except DataError:
            return data
        return built if built.macro is not None and list(built.macro) == series else data

    def predictive_checks(
        self, data: YieldPanel | None = None, *, draws: int = 200, seed: int | None = None
    ) -> xr.Dataset:
        """Features of the data beside the same features of `draws` simulated samples.

        `data` may add maturities that were left out of the fit, to check the fit there too.
        """
        from atsm_bayes.outputs.analysis.predictive_checks import predictive_checks

        return predictive_checks(self._fitted, data, draws, generator(seed))

    def change_moments(self, maturities: Maturities = None) -> xr.Dataset:
        """The model's variance, skewness and excess kurtosis of one-period changes in yields."""
        from atsm_bayes.outputs.analysis.change_moments import change_moments

        return change_moments(self._fitted, maturities)

    def components(self) -> xr.Dataset:
        """For mixture shocks: each component's `probability` by date, given the data so far."""
        from atsm_bayes.outputs.analysis.components import components

        return components(self._fitted)

    def volatility(self, maturities: Maturities = None) -> xr.Dataset:
        """By date, the deviation of next period's yields: `filtered` and `smoothed`."""
        from atsm_bayes.outputs.analysis.volatility import volatility

        return volatility(self._fitted, maturities)

    def prices_of_risk(self) -> xr.Dataset:
        """By date, the price of each kind of shock."""
        from atsm_bayes.outputs.analysis.prices_of_risk import prices_of_risk

        return prices_of_risk(self._fitted)

    def _problem(self) -> Problem:
        fitted = self._record.fitted_panel
        return self._record.specification.problem(fitted, with_prior=self.kind != "estimate")

    def _prior_and_posterior(self) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
        problem = self._problem()
        samples = problem.draw_prior(generator(0), 2000)[0], stored_points(self._record, problem)
        return problem.table(samples[0]), problem.table(samples[1]), problem.labels

    def log_marginal_likelihood(
        self, method: str = "bridge", *, sweeps: int = 1000, seed: int | None = 0
    ) -> Estimate:
        """The log density of the data under the model and its prior: a `value` and its `se`.

        `method` is "bridge", which takes a second, or "chib-jeliazkov", which runs tailored
        Metropolis-Hastings for `sweeps` sweeps with each block in turn held fixed.
        """
        if self.kind != "posterior":
            raise SpecificationError(
                f"A marginal likelihood needs a posterior, and this fit is by {self.method}: "
                "sample the model by NUTS."
            )
        if not self.converged:
            notify(
                "The fit has not converged, so nor has its marginal likelihood.", ConvergenceWarning
            )
        problem, modes = self._problem(), self._record.stats["mode"].to_numpy()
        points, sweeps = stored_points(self._record, problem), whole_number("sweeps", sweeps, 20)
        with threadpool_limits(1):
            return log_marginal_likelihood(problem, points, modes, method, sweeps, generator(seed))

    def identification(self) -> "Identification":
        """`Model.identification` at the estimate, or at a central draw."""
        from atsm_bayes.inference.identification import identify

        problem = self._problem()
        return identify(problem, central_point(self._record, problem), self.method)

    def wald_test(self, hypothesis: Any) -> pd.Series:
        """Test linear restrictions on the rows of `summary`: the statistic, df and p_value."""
        from atsm_bayes.inference.wald import wald_test

        problem, record = self._problem(), self._record
        points = stored_points(record, problem)
        return wald_test(
            problem, hypothesis, central_point(record, problem), points, record.details
        )

    def plot(self, kind: str = "term-premium", **options: Any) -> "Figure":
        """A matplotlib figure. docs/outputs.md lists the kinds and their options."""
        return find_method("plot", PLOTS, kind, options)(self, **options)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        horizon: int = 12,
        seed: int | None = 0,
    ) -> None:
        """Write one self-contained HTML page. It replaces any file at `path`."""
        from atsm_bayes.outputs.report.page import render

        page = render(self, self.forecast(horizon, seed=seed), title)
        with replacing(path) as temporary:
            temporary.write_text(page, encoding="utf-8")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file. It replaces any file at `path` whole, or not at all."""
        storage.write_record(self._record, path)
