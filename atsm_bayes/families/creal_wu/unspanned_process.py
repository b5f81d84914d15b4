"""Creal and Wu's process with one latent volatility factor, filtered by quadrature."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from atsm_bayes.backend.stacks import over_draws
from atsm_bayes.data import YieldPanel
from atsm_bayes.errors import Flaw, notify
from atsm_bayes.families.creal_wu.dynamics import GammaDynamics
from atsm_bayes.families.creal_wu.kernels.quadrature_filter import quadrature_states
from atsm_bayes.families.creal_wu.kernels.volatility_chain import grid
from atsm_bayes.families.creal_wu.process import SpannedProcess
from atsm_bayes.statespace.functions import Loadings
from atsm_bayes.statespace.pricing import Pricing
from atsm_bayes.support.types import Array

# More of a date's mass than this on the top node shows that the grid has cut the law short.
_MOST_AT_EDGE = 1e-5
_DRAWS_CHECKED = 200


class UnspannedPricing(Pricing):
    def yields(self, maturities: Sequence[float]) -> Loadings:
        """The paper's (9) and (10): by its proposition 4, the volatility factor drops out."""
        drift, transition = self.dynamics.mean("risk-neutral")
        without = Loadings(drift, transition * (np.arange(drift.shape[-1]) > 0))
        return self.recursion(without, self.arrays["base_cov"], maturities)


class UnspannedDynamics(GammaDynamics):
    def gamma_and_poisson_prices(self, states: Array) -> None:
        """Only the prices of derivatives could reveal them."""


class UnspannedProcess(SpannedProcess):
    """The first state is the volatility factor. Further array: grid, its step and its tail.

    That factor on one date sets the variance of the shocks on the next.
    """

    kind = "creal_wu_usv"
    dynamics_class = UnspannedDynamics
    pricing_class = UnspannedPricing

    @property
    def _observed(self) -> slice:
        return slice(1, len(self.factors))

    def latent_system(self, states: Array) -> tuple[Array, Array, Array, Array]:
        """For each draw: the residuals, covs, shape and persistence that the filters take."""
        residuals = (states[:, 1:] - self.dynamics.mean().at(states[:, :-1]))[..., 1:]
        slope = self.arrays["cov_slopes"][:, 0] * self.arrays["exposure"][:, :1]
        covs = np.stack([self.arrays["base_cov"], slope], axis=1)[..., 1:, 1:]
        return residuals.mT, covs, self.arrays["shape"][:, 0], self.arrays["transition"][:, 0, 0]

    def _on_grid(self, states: Array, rng: np.random.Generator | None) -> tuple[Array, ...]:
        """As `quadrature_states`, in w, for the dates before the last."""
        step, tail = self.arrays["grid"][0]

        def one_draw(residuals: Array, covs: Array, *law: float) -> Any:
            # Any shift of the nodes is as accurate, and a random one leaves no lattice in paths.
            shift = 0.0 if rng is None else rng.random()
            uniforms = np.empty(0) if rng is None else rng.random(residuals.shape[1])
            return quadrature_states(
                residuals, covs, *law, *grid(*law, step, tail, shift), uniforms
            )

        with threadpool_limits(1):  # The matrices are too small to share among threads.
            return over_draws(one_draw, *self.latent_system(states))

    def _complete(self, states: Array, rng: np.random.Generator | None) -> tuple[Array, ...]:
        log_density, before, path, edge = self._on_grid(states, rng)
        if (problem := _edge_problem(edge)) is not None:
            notify(problem)
        shape, persistence = self.arrays["shape"], self.arrays["transition"][:, 0, :1]
        stationary = shape / (1 - persistence)
        last = shape + persistence * path[:, -1:] if path.size else stationary
        if rng is not None and path.size:
            last = rng.standard_gamma(shape + rng.poisson(persistence * path[:, -1:]))
        elif rng is not None:
            last = rng.standard_gamma(shape) / (1 - persistence)
        filtered, smoothed, scale = states, states.copy(), self.arrays["exposure"][:, 0]
        filtered[..., 0] = scale * np.hstack([stationary, shape + persistence * before])
        smoothed[..., 0] = scale * np.hstack([path, last])
        return log_density, filtered, smoothed

    def flaws(self, panel: YieldPanel) -> list[Flaw]:
        """Whether the grid was too short for the panel, judged on some of the draws."""
        some = self.thinned(_DRAWS_CHECKED)
        problem = _edge_problem(some._on_grid(some.implied(panel), None)[3])
        return [] if problem is None else [Flaw("grid", problem)]


def _edge_problem(edge: Array) -> str | None:
    if not (share := (edge > _MOST_AT_EDGE).mean()):
        return None
    return (
        f"Volatility reached the edge of the quadrature grid in {share:.1%} of the draws, with "
        f"up to {edge.max():.1e} of a date's mass: raise the setting grid_tail."
    )
