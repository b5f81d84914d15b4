"""The linear Gaussian process, filtered and smoothed exactly."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from atsm_bayes.backend.jit import as_input, fixed_size
from atsm_bayes.backend.linalg.kernels import covariance_root
from atsm_bayes.data import YieldPanel
from atsm_bayes.statespace.kalman.gains import AUTO
from atsm_bayes.statespace.kalman.smoother import kalman_filter, simulation_smoother
from atsm_bayes.statespace.process import (
    Filtered,
    Loadings,
    Process,
    draw_normal,
    over_draws,
    per_period,
    symmetric_root,
)
from atsm_bayes.support.types import Array


class GaussianProcess(Process):
    """Further arrays: shock_cov, and initial_mean and initial_cov for the first date's state.

    With first_yields_unseen, the first date supplies only its macro series, and has no density.
    """

    kind = "gaussian"

    def loadings(self, maturities: Sequence[float]) -> Loadings:
        cov = per_period(self.step_months) * self.arrays["shock_cov"]
        return self._recursion(self.dynamics("risk-neutral"), cov, maturities)

    @cached_property
    def _shock_root(self) -> Array:
        return over_draws(covariance_root, self.arrays["shock_cov"])[0]

    def step(self, states: Array, rng: np.random.Generator) -> Array:
        return draw_normal(self.dynamics().at(states), self._shock_root, rng)

    def shock_cov(self, states: Array) -> Array:
        cov = np.expand_dims(self.arrays["shock_cov"], tuple(range(1, states.ndim - 1)))
        return np.broadcast_to(cov, (*states.shape, states.shape[-1]))

    def shock_cumulants(self) -> list[Array]:
        return [self.arrays["shock_cov"]]

    def draw_initial(self, rng: np.random.Generator) -> Array:
        (root,) = over_draws(covariance_root, self.arrays["initial_cov"])
        return draw_normal(self.arrays["initial_mean"], root, rng)

    def _run(self, function: Callable[..., Any], panel: YieldPanel) -> tuple[Array, ...]:
        """Call `function` on each draw's arguments of `kalman_loglik`."""
        y, size = self.observations(panel), fixed_size(len(self.factors))
        yields, macro, n = self.loadings(self.maturities), self.macro(), len(self.maturities)
        if "first_yields_unseen" in self.arrays:
            y[0, :n] = np.nan
        rotation = np.empty((self.n_draws, 0, 0))
        if "error_basis" in self.arrays:
            # The filter takes independent errors, so correlated ones are rotated apart.
            rotation = np.linalg.inv(self.arrays["error_basis"])
            yields = yields.combine(rotation)

        def one_draw(turn: Array, *system: Array) -> Any:
            seen = as_input(np.hstack([y[:, :n] @ turn.T, y[:, n:]])) if turn.size else y
            return function(size, seen, *system)

        names = ("intercept", "transition", "shock_cov", "initial_mean", "initial_cov")
        return over_draws(
            one_draw,
            rotation,
            *yields.beside(macro),
            np.hstack([self.arrays["error_sd"] ** 2, np.zeros_like(macro.intercept)]),
            *(self.arrays[name] for name in names),
        )

    def filter(self, panel: YieldPanel) -> Filtered:
        mean, log_density = self._run(lambda *system: kalman_filter(*system, AUTO)[::2], panel)
        if "error_basis" in self.arrays:
            complete = panel.yields.notna().all(axis=1).to_numpy()
            log_density -= np.outer(np.linalg.slogdet(self.arrays["error_basis"])[1], complete)
        if "first_yields_unseen" in self.arrays:
            log_density[:, 0] = 0.0
        return Filtered(mean, log_density)

    def paths(self, panel: YieldPanel, rng: np.random.Generator | None) -> Array:
        noise: Callable[..., Array] = np.zeros if rng is None else rng.standard_normal

        def path(size: Any, y: Array, *system: Array) -> Array:
            shocks = noise((len(y), len(self.factors)))
            return simulation_smoother(size, y, *system, shocks, noise(y.shape), AUTO)

        return self._run(path, panel)[0]

    def last_moments(self, panel: YieldPanel) -> tuple[Array, Array]:
        """The mean and covariance of the last date's state."""

        def last(*system: Any) -> tuple[Array, Array]:
            mean, cov, _ = kalman_filter(*system, AUTO)
            return mean[-1], cov[-1]

        mean, cov = self._run(last, panel)
        return mean, cov

    def draw_last(self, panel: YieldPanel, rng: np.random.Generator) -> Array:
        mean, cov = self.last_moments(panel)
        return draw_normal(mean, symmetric_root(cov), rng)
