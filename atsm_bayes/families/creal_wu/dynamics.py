"""Dynamics whose leading factors are non-central gamma, and drive the volatility of the rest."""

from functools import cached_property

import numpy as np

from atsm_bayes.backend.linalg.kernels import stationary_cov
from atsm_bayes.backend.linalg.stable import spectral_radius
from atsm_bayes.backend.stacks import over_draws
from atsm_bayes.statespace.dynamics import Dynamics
from atsm_bayes.statespace.normals import draw_normal, symmetric_root
from atsm_bayes.support.types import Array


class GammaDynamics(Dynamics):
    """The state is the volatility factors h, the curve's Gaussian factors, macro series, and then
    any hidden factors. Its shocks are

        exposure (w - E w) + N(0, base_cov + sum_i h_i cov_slopes[i])
        w ~ Gamma(shape + Poisson(intensity h), 1)

    with shape_q and intensity_q under the risk-neutral measure. sample_mean stands in for the
    state's mean if the dynamics are explosive.
    """

    @property
    def n_volatility(self) -> int:
        return self.arrays["shape"].shape[1]

    def _aligned(self, name: str, states: Array) -> Array:
        """An array with an axis of one for each that `states` has between draws and factors."""
        return np.expand_dims(self.arrays[name], tuple(range(1, states.ndim - 1)))

    def levels(self, states: Array) -> Array:
        """h, as it drives the shocks.

        Yields outside the fitted sample can imply an h of zero or less. Its mean then follows
        the usual law, so that forecasts start from today's curve, and its shocks are those of its
        mirror image plus its intercept.
        """
        h = states[..., : self.n_volatility]
        return np.where(h > 0, h, self._aligned("intercept", states)[..., : h.shape[-1]] - h)

    def _counts(self, states: Array, suffix: str = "") -> Array:
        """The mean of the Poisson shocks."""
        return np.matvec(self._aligned(f"intensity{suffix}", states), self.levels(states))

    @cached_property
    def _normal_roots(self) -> Array:
        """(draw, 1 + volatility, state, state)."""
        return symmetric_root(
            np.concatenate([self.arrays["base_cov"][:, None], self.arrays["cov_slopes"]], 1)
        )

    def step(self, states: Array, rng: np.random.Generator) -> Array:
        counts, shape = self._counts(states), self.arrays["shape"]
        # An explosive estimate's long paths would otherwise overflow the Poisson generator.
        counts = counts.clip(max=1e17)
        surprise = rng.standard_gamma(shape + rng.poisson(counts)) - shape - counts
        mean = self.mean().at(states) + np.matvec(self.arrays["exposure"], surprise)
        normal = draw_normal(np.zeros(self._normal_roots.shape[:-1]), self._normal_roots, rng)
        return mean + normal[:, 0] + np.vecmat(np.sqrt(self.levels(states)), normal[:, 1:])

    def shock_cov(self, states: Array) -> Array:
        exposure, size = self.arrays["exposure"], self.arrays["transition"].shape[-1]
        base = self.arrays["base_cov"] + exposure * self.arrays["shape"][:, None] @ exposure.mT
        slopes = self.arrays["cov_slopes"] + 2 * np.einsum(
            "dai,dbi,dij->djab", exposure, exposure, self.arrays["intensity"]
        )
        shape = len(states), states[0].size // size, self.n_volatility
        cov = self.levels(states).reshape(shape) @ slopes.reshape(*shape[::2], size * size)
        cov += base.reshape(len(states), 1, -1)
        return cov.reshape(*states.shape, size)

    def shock_cumulants(self) -> list[Array] | None:
        return None if self.n_volatility else [self.arrays["base_cov"]]

    def draw_initial(self, rng: np.random.Generator) -> Array:
        """With the stationary mean and variances: h is gamma, and the rest normal given h."""
        k, identity = self.n_volatility, np.eye(self.arrays["transition"].shape[-1])
        stable = spectral_radius(self.arrays["transition"]) < 1
        transition = np.where(stable[:, None, None], self.arrays["transition"], 0.99 * identity)
        mean = np.matvec(np.linalg.inv(identity - transition), self.arrays["intercept"])
        mean = np.where(stable[:, None], mean, self.arrays["sample_mean"])
        (cov,) = over_draws(stationary_cov, transition, self.shock_cov(mean))
        scale = np.diagonal(cov, axis1=1, axis2=2)[:, :k] / mean[:, :k]
        h = scale * rng.standard_gamma(mean[:, :k] / scale)
        response = np.linalg.solve(cov[:, :k, :k], cov[:, :k]).mT
        centre = mean + np.matvec(response, h - mean[:, :k])
        state = draw_normal(centre, symmetric_root(cov - response @ cov[:, :k]), rng)
        state[:, :k] = h
        return state

    def gamma_and_poisson_prices(self, states: Array) -> tuple[Array, Array] | None:
        """The paper's lambda_w, at the mean of the Poisson shock, and lambda_z."""
        counts, shape = self._counts(states), self._aligned("shape", states)
        gamma = (shape - self._aligned("shape_q", states)) / np.sqrt(shape + counts)
        return gamma, (counts - self._counts(states, "_q")) / np.sqrt(counts)
