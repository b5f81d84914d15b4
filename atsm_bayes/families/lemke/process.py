"""The linear process whose shocks are a mixture of Gaussians, filtered by AMF(k)."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from atsm_bayes.backend.jit import fixed_size
from atsm_bayes.data import YieldPanel
from atsm_bayes.families.lemke.kernels.filtering import draw_last_component, forward
from atsm_bayes.families.lemke.kernels.loadings import mixture_loadings
from atsm_bayes.families.lemke.kernels.smoother import sample_backward
from atsm_bayes.families.lemke.kernels.tree import System
from atsm_bayes.statespace.process import (
    Filtered,
    Loadings,
    Process,
    draw_normal,
    over_draws,
    per_period,
    symmetric_root,
)
from atsm_bayes.support.limits import check_mixture_cost
from atsm_bayes.support.types import Array

# The smoothed mean is an average over backward paths: this many in all, and so many for each draw.
_PATHS_IN_ALL, _FEWEST_PATHS = 2000, 16


class MixtureProcess(Process):
    """Further arrays:

    log_weights, means, covs    the components of the shock, whose means average zero
    log_weights_q, means_q      the same under the risk-neutral measure, with all of its drift
    start_mean, start_cov       the state on the date before the first
    degree                      the k of AMF(k)
    """

    kind = "mixture"

    def loadings(self, maturities: Sequence[float]) -> Loadings:
        arrays, unit, periods = self.arrays, per_period(self.step_months), self.periods(maturities)
        intercepts, slopes = over_draws(
            lambda *own: mixture_loadings(*own, periods),
            unit * arrays["rate_intercept"],
            arrays["rate_loadings"],
            arrays["transition_q"],
            arrays["log_weights_q"],
            unit * arrays["means_q"],
            unit**2 * arrays["covs"],
        )
        return Loadings(intercepts / unit, slopes)

    @cached_property
    def _weights(self) -> Array:
        return np.exp(self.arrays["log_weights"])

    @cached_property
    def _shock_roots(self) -> Array:
        return symmetric_root(self.arrays["covs"])

    def step(self, states: Array, rng: np.random.Generator) -> Array:
        edges = self._weights.cumsum(axis=1)[:, :-1]
        chosen = np.arange(self.n_draws), (rng.random((self.n_draws, 1)) > edges).sum(axis=1)
        mean = self.dynamics().at(states) + self.arrays["means"][chosen]
        return draw_normal(mean, self._shock_roots[chosen], rng)

    @cached_property
    def _second_moments(self) -> tuple[Array, Array]:
        """E[shock shock'] in each component, and over all."""
        means = self.arrays["means"]
        each = self.arrays["covs"] + means[..., None] * means[..., None, :]
        return each, np.einsum("db,dbij->dij", self._weights, each)

    def shock_cov(self, states: Array) -> Array:
        cov = np.expand_dims(self._second_moments[1], tuple(range(1, states.ndim - 1)))
        return np.broadcast_to(cov, (*states.shape, states.shape[-1]))

    def shock_cumulants(self) -> list[Array]:
        weights, means, (each, cov) = self._weights, self.arrays["means"], self._second_moments
        # Gaussian moments, in terms of the second ones: m^3 + 3 m v = 3 m s - 2 m^3, and
        # m^4 + 6 m^2 v + 3 v^2 = 3 s^2 - 2 m^4. Only the tensors' symmetric parts matter.
        square, excess = each - self.arrays["covs"], each - cov[:, None]
        third = np.einsum("db,dbi,dbjk->dijk", weights, means, 3 * each - 2 * square)
        fourth = 3 * np.einsum("db,dbij,dbkl->dijkl", weights, excess, excess)
        fourth -= 2 * np.einsum("db,dbij,dbkl->dijkl", weights, square, square)
        return [cov, third, fourth]

    def draw_initial(self, rng: np.random.Generator) -> Array:
        start = draw_normal(
            self.arrays["start_mean"], symmetric_root(self.arrays["start_cov"]), rng
        )
        return self.step(start, rng)

    def _run(self, function: Callable[..., Any], panel: YieldPanel) -> tuple[Array, ...]:
        """Call `function` on each draw's arguments of the kernel `forward`."""
        arrays, y, yields = self.arrays, self.observations(panel), self.loadings(self.maturities)
        size, degree = fixed_size(len(self.factors)), int(arrays["degree"][0])
        check_mixture_cost(self._weights.shape[1], degree, len(y), y.shape[1], len(self.factors))
        return over_draws(
            lambda mean, cov, *system: function(size, System(y, *system), mean, cov, degree),
            arrays["start_mean"],
            arrays["start_cov"],
            *yields,
            arrays["error_sd"] ** 2,
            arrays["transition"],
            arrays["log_weights"],
            arrays["means"] + arrays["intercept"][:, None],
            arrays["covs"],
        )

    def filter(self, panel: YieldPanel) -> Filtered:
        means, log_density = self._run(lambda *system: forward(*system)[:3:2], panel)
        return Filtered(means[:, 1:], log_density)

    def component_probabilities(self, panel: YieldPanel) -> Array:
        return self._run(lambda *system: forward(*system)[3], panel)[0]

    def paths(self, panel: YieldPanel, rng: np.random.Generator | None) -> Array:
        n, m = len(panel.dates), len(self.factors)
        if rng is not None:

            def path(*system: Any) -> Array:
                noise = rng.standard_normal((n, 1, m)), rng.random((n, 1))
                return sample_backward(*system, *noise)[0]

            return self._run(path, panel)[0]
        # Opposite pairs of paths make the mean exact where the components are alike.
        fixed = np.random.default_rng(0)
        pairs = max(_FEWEST_PATHS, _PATHS_IN_ALL // self.n_draws) // 2
        normals, uniforms = fixed.standard_normal((n, pairs, m)), fixed.random((n, pairs))
        noise = np.hstack([normals, -normals]), np.hstack([uniforms, 1 - uniforms])
        return self._run(lambda *system: sample_backward(*system, *noise)[1], panel)[0]

    def draw_last(self, panel: YieldPanel, rng: np.random.Generator) -> Array:
        mean, cov = self._run(lambda *system: draw_last_component(*system, rng.random()), panel)
        return draw_normal(mean, symmetric_root(cov), rng)
