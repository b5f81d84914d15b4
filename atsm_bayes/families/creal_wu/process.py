"""Creal and Wu's process, where exactly priced yields reveal the volatility factors."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from atsm_bayes.backend.jit import as_input, fixed_size
from atsm_bayes.backend.linalg.kernels import stationary_cov
from atsm_bayes.backend.linalg.stable import spectral_radius
from atsm_bayes.data import YieldPanel
from atsm_bayes.errors import DataError, SpecificationError, notify
from atsm_bayes.families.creal_wu.kernels.bond_recursion import volatility_loadings
from atsm_bayes.families.creal_wu.kernels.heteroskedastic_shocks import (
    LOG_TWO_PI,
    log_densities,
    precisions,
)
from atsm_bayes.families.creal_wu.kernels.hidden_factor_filter import hidden_states
from atsm_bayes.families.creal_wu.kernels.noncentral_gamma import noncentral_gamma_logpdf
from atsm_bayes.families.shared.exact.process import combined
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


class SpannedProcess(Process):
    """The state is the volatility factors h, the curve's Gaussian factors, macro series, and then
    any hidden factors. Its shocks are

        exposure (w - E w) + N(0, base_cov + sum_i h_i cov_slopes[i])
        w ~ Gamma(shape + Poisson(intensity h), 1)

    with shape_q and intensity_q under the risk-neutral measure. exact_weights and noisy_weights
    are the portfolios priced without and with error, the same in every draw. sample_mean stands
    in for the state's mean if the dynamics are explosive. Densities condition on the first date.
    """

    kind = "creal_wu"

    @property
    def _n_volatility(self) -> int:
        return self.arrays["shape"].shape[1]

    @property
    def _observed(self) -> slice:
        return slice(0, self.arrays["exact_weights"].shape[1] + len(self.series))

    @property
    def _has_latent_states(self) -> bool:
        return self._observed != slice(0, len(self.factors))

    def loadings(self, maturities: Sequence[float]) -> Loadings:
        periods, unit = self.periods(maturities), per_period(self.step_months)
        names = ("base_cov", "cov_slopes", "exposure", "shape_q")
        intercept, slope = over_draws(
            lambda *arrays: volatility_loadings(fixed_size(arrays[1].size), *arrays, unit, periods),
            self.arrays["rate_intercept"],
            self.arrays["rate_loadings"],
            *self.dynamics("risk-neutral"),
            *(self.arrays[name] for name in names),
            np.zeros_like(self.arrays["shape_q"]),
            self.arrays["intensity_q"],
        )
        if (unpriced := np.isneginf(intercept)).any():
            raise SpecificationError(
                f"In {unpriced.any(axis=1).mean():.1%} of the draws the model gives a bond of "
                f"{np.array(maturities)[unpriced.any(axis=0)].min():g} months no finite price, as "
                "a volatility factor lowers the short rate without limit: use shorter maturities."
            )
        return Loadings(intercept, slope)

    @cached_property
    def _fitted_loadings(self) -> Loadings:
        return self.loadings(self.maturities)

    def _aligned(self, name: str, states: Array) -> Array:
        """An array with an axis of one for each that `states` has between draws and factors."""
        return np.expand_dims(self.arrays[name], tuple(range(1, states.ndim - 1)))

    def _levels(self, states: Array) -> Array:
        """h, as it drives the shocks.

        Yields outside the fitted sample can imply an h of zero or less. Its mean then follows
        the usual law, so that forecasts start from today's curve, and its shocks are those of its
        mirror image plus its intercept.
        """
        h = states[..., : self._n_volatility]
        return np.where(h > 0, h, self._aligned("intercept", states)[..., : h.shape[-1]] - h)

    def _counts(self, states: Array, suffix: str = "") -> Array:
        """The mean of the Poisson shocks."""
        return np.matvec(self._aligned(f"intensity{suffix}", states), self._levels(states))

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
        mean = self.dynamics().at(states) + np.matvec(self.arrays["exposure"], surprise)
        normal = draw_normal(np.zeros(self._normal_roots.shape[:-1]), self._normal_roots, rng)
        return mean + normal[:, 0] + np.vecmat(np.sqrt(self._levels(states)), normal[:, 1:])

    def shock_cov(self, states: Array) -> Array:
        exposure, size = self.arrays["exposure"], len(self.factors)
        base = self.arrays["base_cov"] + exposure * self.arrays["shape"][:, None] @ exposure.mT
        slopes = self.arrays["cov_slopes"] + 2 * np.einsum(
            "dai,dbi,dij->djab", exposure, exposure, self.arrays["intensity"]
        )
        shape = self.n_draws, states[0].size // size, self._n_volatility
        cov = self._levels(states).reshape(shape) @ slopes.reshape(*shape[::2], size * size)
        cov += base.reshape(self.n_draws, 1, -1)
        return cov.reshape(*states.shape, size)

    def shock_cumulants(self) -> list[Array] | None:
        return None if self._n_volatility else [self.arrays["base_cov"]]

    def draw_initial(self, rng: np.random.Generator) -> Array:
        """With the stationary mean and variances: h is gamma, and the rest normal given h."""
        k, identity = self._n_volatility, np.eye(len(self.factors))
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

    def implied(self, panel: YieldPanel, first: int = 0) -> Array:
        """(draw, date, state) from the date at position `first`, with zeros for latent states."""
        seen, n = self.observations(panel)[first:], len(self.maturities)
        weights = self.arrays["exact_weights"][0]
        signals = np.hstack([combined(seen[:, :n], weights), seen[:, n:]])
        if (gaps := np.isnan(signals).any(axis=1)).any():
            raise DataError(
                f"On {panel.as_of[first:][gaps.argmax()]:%Y-%m-%d} a macro series, or a yield that "
                "this model prices exactly, is missing: fill the gap, or use other dates."
            )
        intercept, slope = self._signal_loadings
        states = np.zeros((self.n_draws, len(seen), len(self.factors)))
        states[..., self._observed] = (signals - intercept[:, None]) @ np.linalg.inv(slope).mT
        return states

    @cached_property
    def _signal_loadings(self) -> Loadings:
        """The exact portfolios and the macro series, on the observed states."""
        exact = self._fitted_loadings.combine(self.arrays["exact_weights"][0])
        intercept, slope = exact.beside(self.macro())
        return Loadings(intercept, slope[..., self._observed])

    def error_density(self, panel: YieldPanel, states: Array) -> Array:
        """By date: the log density of the pricing errors, and the Jacobian of the inversion."""
        exact, noisy = self.arrays["exact_weights"][0], self.arrays["noisy_weights"][0]
        seen, fitted = (
            combined(panel.yields.to_numpy(), noisy),
            self._fitted_loadings.combine(noisy),
        )
        root = noisy @ self.arrays["error_basis"] * self.arrays["error_sd"][:, None]
        volume = np.linalg.slogdet(np.vstack([exact, noisy]))[1]
        volume -= np.linalg.slogdet(self._signal_loadings.slope)[1]
        log_density = np.repeat(volume[:, None], len(seen), axis=1)
        patterns, numbers = np.unique(~np.isnan(seen), axis=0, return_inverse=True)
        for number, present in enumerate(patterns):
            dates, upper = numbers == number, np.linalg.qr(root[:, present].mT, mode="r")
            errors = (seen[dates] - fitted.at(states[:, dates]))[..., present] @ np.linalg.inv(
                upper
            )
            constant = np.linalg.slogdet(upper)[1] + 0.5 * present.sum() * LOG_TWO_PI
            log_density[:, dates] -= 0.5 * np.vecdot(errors, errors) + constant[:, None]
        return log_density

    def _complete(self, states: Array, rng: np.random.Generator | None) -> tuple[Array, ...]:
        """The log density of each step, the filtered states, and a path or the smoothed mean."""
        k, n = self._n_volatility, self._observed.stop
        noise: Any = np.zeros if rng is None else rng.standard_normal

        def one_draw(x: Array, h: Array, intercept: Array, transition: Array, *rest: Array) -> Any:
            exposure, shape, intensity, base_cov, cov_slopes = rest
            scale, log_density = exposure[:k].diagonal(), np.zeros(len(h))
            for i in range(k):
                w, counts = x[1:, i] / scale[i], h @ intensity[i]
                log_density += noncentral_gamma_logpdf(w, shape[i], counts) - np.log(scale[i])
            if n == k:
                return log_density, x, x
            ahead = intercept + x[:-1] @ transition.T
            surprise = x[1:] - ahead
            residuals = as_input((surprise - surprise[:, :k] / scale @ exposure.T)[:, k:n].T)
            levels = as_input(np.vstack([np.ones(len(h)), h.T]))
            covs = as_input(np.concatenate([base_cov[None], cov_slopes])[:, k:n, k:n])
            if not self._has_latent_states:
                normal = log_densities(residuals, *precisions(levels, covs), levels[0])
                return log_density + normal, x, x
            system = map(as_input, (transition[k:n, n:], ahead[:, n:].T, transition[n:, n:]))
            normal, *hidden = hidden_states(residuals, levels, covs, *system, noise(x[:, n:].shape))
            return log_density + normal, *(np.hstack([x[:, :n], part]) for part in hidden)

        names = ("exposure", "shape", "intensity", "base_cov", "cov_slopes")
        arrays = (self.arrays[name] for name in names)
        return over_draws(one_draw, states, self._levels(states[:, :-1]), *self.dynamics(), *arrays)

    def filter(self, panel: YieldPanel) -> Filtered:
        """A date whose yields imply a volatility factor of zero or less has no density."""
        states = self.implied(panel)
        log_density = self.error_density(panel, states)
        steps, filtered, _ = self._complete(states, None)
        log_density[:, 0] = 0.0
        log_density[:, 1:] += steps
        return Filtered(filtered, log_density)

    def paths(self, panel: YieldPanel, rng: np.random.Generator | None) -> Array:
        states = self.implied(panel)
        return self._complete(states, rng)[2] if self._has_latent_states else states

    def last_moments(self, panel: YieldPanel) -> tuple[Array, Array] | None:
        if self._n_volatility or self._has_latent_states:
            return None
        last = self.implied(panel, -1)[:, -1]
        return last, np.zeros_like(self.arrays["base_cov"])

    def draw_last(self, panel: YieldPanel, rng: np.random.Generator) -> Array:
        last = (self.paths(panel, rng) if self._has_latent_states else self.implied(panel, -1))[
            :, -1
        ]
        if (outside := (last[:, : self._n_volatility] < -1e-8).any(axis=1)).any():
            notify(
                f"On {panel.as_of[-1]:%Y-%m-%d} the yields imply a negative volatility factor in "
                f"{outside.mean():.1%} of the draws, which the model rules out. Forecasts use the "
                "shocks of its mirror image: refit on dates up to this one."
            )
        return last
