"""Fit: a model that has met data. Every sampler and estimator gives one."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from atsm_bayes.api import storage
from atsm_bayes.api.groups import deferred_groups
from atsm_bayes.data import YieldPanel
from atsm_bayes.data.quoting import month_span
from atsm_bayes.errors import ConvergenceWarning, DataError, SpecificationError, notify
from atsm_bayes.inference.bridge import Estimate
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.samplers.evidence import log_marginal_likelihood
from atsm_bayes.outputs.analysis import updating
from atsm_bayes.outputs.analysis.daily import daily, to_last_quote
from atsm_bayes.outputs.arviz_groups import inference_data
from atsm_bayes.outputs.fit_outputs import Caption, FitOutputs, Maturities
from atsm_bayes.outputs.plots import draw
from atsm_bayes.support.checks import generator, whole_number
from atsm_bayes.support.files import replacing
from atsm_bayes.support.types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from atsm_bayes.api.model import Model
    from atsm_bayes.inference.identification import Identification


@dataclass(eq=False, repr=False, kw_only=True)
class Fit(FitOutputs):
    """Draws, or a point estimate, with all that is needed to use them. It never changes.

    Outputs are xarray Datasets whose first dims are chain and draw, in percent a year, with
    maturities in months. `atsm_bayes.quantiles` turns any of their variables into bands.
    """

    _model: "Model"
    _original: YieldPanel | None = None  # as it was fitted, if an update has replaced any of that

    def __repr__(self) -> str:
        chains, draws = self._draws.shape
        return (
            f"<Fit of {self._model.name} by {self.method}: {self.kind}, "
            f"{chains} x {draws} draws, {month_span(self.data)}, "
            f"{'converged' if self.converged else 'NOT converged'}>"
        )

    @property
    def model(self) -> "Model":
        """The model that was fitted, with its prior."""
        return self._model

    @cached_property
    def idata(self) -> xr.DataTree:
        """For ArviZ: `posterior`, `sample_stats` and `observed_data`.

        A posterior also has `log_likelihood`, `log_prior`, `prior`, `prior_predictive` and
        `posterior_predictive`, each computed when it is first read. The log-likelihood has a term
        for each date: the density of its data given the earlier dates'. See docs/pymc.md.
        """
        return inference_data(self._posterior, self._stats, self.data, deferred_groups(self))

    @property
    def _caption(self) -> Caption:
        own = self._model._specification
        return Caption(own.name, own.description, own.citation, own.prior.name, own.is_defined)

    @property
    def _fitted_panel(self) -> YieldPanel:
        return self._original or self.data.select(end=self._details["fitted_until"])

    def _points(self, problem: Problem) -> Array:
        return problem.point({str(name): x.to_numpy() for name, x in self._posterior.items()})

    def _central_point(self, problem: Problem) -> Array:
        """The estimate, or the draw nearest the median: a mean may break the constraints."""
        if self.kind == "estimate":
            estimates = self._summary["estimate"].fillna(self._details.get("fixed_points", {}))
            return estimates.loc[problem.labels].to_numpy(copy=True)
        points = self._points(problem).reshape(-1, problem.size)
        deviations = (points - np.median(points, axis=0)) / points.std(axis=0).clip(1e-300)
        return points[np.linalg.norm(deviations, axis=1).argmin()]

    def update(self, new_data: YieldPanel) -> "Fit":
        """A fit with the same draws that has also filtered the later dates of `new_data`.

        Later days of an unfinished week, month or quarter replace its values. It warns if the
        parameters have gone stale, and `details["update"]` gives the evidence.
        """
        if not isinstance(new_data, YieldPanel):
            raise DataError(
                "The new data must be a YieldPanel: use read_yields or YieldPanel.from_frame."
            )
        panel = self._model._specification.extended(self.data, new_data)
        fitted = self._fitted_panel
        evidence = updating.staleness(self._draws.process, panel, fitted)
        if evidence["stale"]:
            notify(f"The fit has gone stale, as {evidence['stale']}: fit the model again.")
        original = fitted if evidence["replaced_dates"] else None
        return replace(
            self,
            _draws=replace(self._draws, panel=panel),
            _original=original,
            _details=self._details | {"update": evidence},
        )

    def daily(
        self,
        days: YieldPanel,
        maturities: Maturities = None,
        *,
        dynamics: str | None = None,
        draws: int | None = None,
    ) -> xr.Dataset:
        """The term premium on each day, from a monthly or quarterly fit and with no refit.

        A day's figures use that day's yields and the periods that had finished by then.

        Parameters
        ----------
        days
            Daily or weekly yields, within the fit's dates or beyond them.
        maturities, dynamics
            As in `term_premium`.
        draws
            The most to use from each chain. By default, 200 from all of them.

        Returns
        -------
        xarray.Dataset
            `term_premium` = `yields` - `expected_short_rate`, by date and maturity, in percent a
            year, and with a lower bound the `shadow_rate`. Draws vary only with the parameters.
        """
        extend = self._model._specification.extended
        return daily(self._draws, extend, days, maturities, dynamics, draws)

    def _problem(self) -> Problem:
        fitted = self._fitted_panel
        return self._model._specification.problem(fitted, with_prior=self._knows_prior)

    def _problem_with_prior(self) -> Problem:
        if not self._details.get("own_prior", True):
            raise SpecificationError(
                "This fit's prior was set in PyMC, and its trace does not record it: use "
                "pm.sample_prior_predictive or pm.sample_smc on your PyMC model, or give the prior "
                "to atsm_bayes.model."
            )
        return self._problem()

    def _prior_and_posterior(self) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
        problem = self._problem_with_prior()
        samples = problem.draw_prior(generator(0), 2000)[0], self._points(problem)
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
        problem, modes = self._problem_with_prior(), self._stats["mode"].to_numpy()
        if not self.converged:
            notify(
                "The fit has not converged, so nor has its marginal likelihood.", ConvergenceWarning
            )
        points, sweeps = self._points(problem), whole_number("sweeps", sweeps, 20)
        with threadpool_limits(1):
            return log_marginal_likelihood(problem, points, modes, method, sweeps, generator(seed))

    def identification(self) -> "Identification":
        """`Model.identification` at the estimate, or at a central draw."""
        from atsm_bayes.inference.identification import identify

        problem = self._problem()
        return identify(problem, self._central_point(problem), self.method)

    def wald_test(self, hypothesis: Any) -> pd.Series:
        """Test equations on the rows of `summary`: the statistic, df and p_value."""
        from atsm_bayes.inference.wald import wald_test

        problem = self._problem()
        points, central = self._points(problem), self._central_point(problem)
        return wald_test(problem, hypothesis, central, points, self._details)

    def likelihood_ratio_test(self, restricted: "Fit") -> pd.Series:
        """Test a smaller model that this one contains. Both must be maximum-likelihood estimates.

        Parameters
        ----------
        restricted
            A fit to the same data, such as of this model with `restrictions=`.

        Returns
        -------
        pandas.Series
            The `statistic`, which is twice the gain in log-likelihood; `df`, the number of
            parameters saved; and the chi-square `p_value`.
        """
        from atsm_bayes.api.likelihood_ratio import likelihood_ratio_test

        return likelihood_ratio_test(self, restricted)

    def plot(self, kind: str = "term-premium", **options: Any) -> "Figure":
        """A matplotlib figure. docs/outputs.md lists the kinds and their options."""
        return draw(self, kind, **options)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        horizon: int = 12,
        seed: int | None = 0,
        days: YieldPanel | None = None,
    ) -> None:
        """Write one self-contained HTML page. It replaces any file at `path`.

        With daily yields as `days`, it leads with their last day and its changes.
        """
        from atsm_bayes.outputs.report.page import render

        parts = None if days is None else self.daily(to_last_quote(self.data, days))
        page = render(self, self.forecast(horizon, seed=seed), title, daily=parts)
        with replacing(path) as temporary:
            temporary.write_text(page, encoding="utf-8")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file. It replaces any file at `path` whole, or not at all."""
        storage.write_fit(self, self._model._specification, self._original, path)
