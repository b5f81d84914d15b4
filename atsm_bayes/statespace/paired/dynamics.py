"""Gaussian factors whose shocks change in size, with all else that a simulation must remember.

A simulated state is the factors and then its `Memory`. Functions of the factors read only those.
"""

from typing import Any, NamedTuple

import numpy as np

from atsm_bayes.backend.stacks import joined, length, numerics
from atsm_bayes.statespace.dynamics import GaussianDynamics
from atsm_bayes.statespace.paired.variances import ERRORS, FACTORS
from atsm_bayes.support.types import Array

#: A random walk's averages over consecutive periods change by u + ECHO u(-1), where u has this
#: share of the variance of a change from one period's end to the next (Working, 1960).
ECHO = 2 - np.sqrt(3)
SHARE = 1 / (6 * ECHO)


class Memory(NamedTuple):
    """By draw. Variances are those of the next date's shocks."""

    echo: Array  # the last shocks, if the factors are averages
    cov: Array
    errors: Array
    variances: Array


class PairedDynamics(GaussianDynamics):
    """The factors that are filtered come first, then any momentum, then any bound that moves.

    error_root                    of each yield's AR(1) error, whose deviation is error_sd
    variance_rule                 as in `variances`
    tail                          one over each Student scale's degrees of freedom, or zero
    momentum_loadings (optional)  the momentum's share of each factor's shock
    averaged (optional)           the factors are averages over each period
    """

    @property
    def size(self) -> int:
        """The number of factors that are filtered."""
        known = ("momentum_loadings", "bound_moves")
        return length(self.arrays["intercept"]) - sum(name in self.arrays for name in known)

    @property
    def is_averaged(self) -> bool:
        return "averaged" in self.arrays

    @property
    def share(self) -> float:
        """The variance of the filter's shocks, over that of the factors' own."""
        return SHARE if self.is_averaged else 1.0

    @property
    def usual_cov(self) -> Array:
        return self.share * self.arrays["shock_cov"][..., : self.size, : self.size]

    def usual_variances(self, variances: Array) -> Array:
        """Of the errors' shocks, from those of the errors."""
        return variances * (1 - self.arrays["error_root"] ** 2)

    def momentum_gain(self) -> Array:
        """The momentum's share of the filter's shocks, of which an average shows only a part."""
        return (1 + ECHO * self.is_averaged) * self.arrays["momentum_loadings"]

    def _echoes(self) -> tuple[Any, Any, Any]:
        """Their roots, gains and effects: the momentum's, and then an average's."""
        m, transition = self.size, self.arrays["transition"]
        zeros = 0.0 * transition[..., :m, :m]
        parts = []
        if "momentum_loadings" in self.arrays:
            own = transition[..., m : m + 1]
            parts.append((own[..., m, :], self.momentum_gain()[..., None, :], own[..., :m, :]))
        if self.is_averaged:
            parts.append((zeros[..., 0], zeros + np.eye(m), zeros + ECHO * np.eye(m)))
        idle = zeros[..., 0, :1], zeros[..., :1, :], zeros[..., :1]
        roots, gains, effects = zip(*parts or [idle], strict=True)
        return joined(roots), joined(gains, -2), joined(effects)

    def filtered_system(self) -> tuple[Any, ...]:
        """As the kernels take it. The first law is that of a period before the first date."""
        (intercept, transition, _, mean, cov), m = self.system, self.size
        with np.errstate(divide="ignore"):
            degrees = numerics(self.arrays["tail"]).reciprocal(self.arrays["tail"])
        return (
            intercept[..., :m], transition[..., :m, :m], *self._echoes(), self.usual_cov,
            mean[..., :m], cov[..., :m, :m], self.arrays["variance_rule"], degrees,
        )  # fmt: skip

    def shock_cumulants(self) -> None:  # type: ignore[override]
        return None

    def remembering(self, factors: Array, memory: Memory) -> Array:
        flat = (x.reshape(*factors.shape[:-1], -1) for x in memory if x.size)
        return np.concatenate([factors, *flat], axis=-1)

    def memory(self, states: Array) -> Memory:
        m, p = self.size, self.arrays["error_sd"].shape[-1]
        sizes = self.arrays["intercept"].shape[-1], m * self.is_averaged, m * m, p
        _, echo, cov, errors, variances = np.split(states, np.cumsum(sizes), axis=-1)
        return Memory(echo, cov.reshape(*cov.shape[:-1], m, m), errors, variances)

    def fresh_errors(self, variances: Array, rng: np.random.Generator) -> Array:
        """From their stationary law, given the variances of their shocks."""
        sd = np.sqrt(variances / self.usual_variances(np.ones(1)))
        return sd * rng.standard_normal(sd.shape)

    def with_memory(self, states: Array, rng: np.random.Generator | None = None) -> Array:
        """Bare factors get that of a date on which nothing else is known."""
        if states.shape[-1] > self.arrays["intercept"].shape[-1]:
            return states
        variances = self.usual_variances(self.arrays["error_sd"] ** 2)
        errors = 0.0 * variances if rng is None else self.fresh_errors(variances, rng)
        echo = np.zeros((len(states), self.size * self.is_averaged))
        return self.remembering(states, Memory(echo, self.usual_cov, errors, variances))

    def expected(self, states: Array) -> Array:
        """The next factors' mean, from states with their memory."""
        factors = self.mean().at(states)
        if self.is_averaged:
            factors[:, : self.size] += ECHO * self.memory(states).echo
        return factors

    def _scales(self, rng: np.random.Generator) -> Array:
        """A date's multiples of the factors' and of the errors' shocks. Each has mean square 1."""
        tail = self.arrays["tail"]
        degrees = 1 / np.where(tail > 0, tail, 1 / 3)
        return np.where(tail > 0, np.sqrt((degrees - 2) / rng.chisquare(degrees)), 1.0).T[..., None]

    def draw_initial(self, rng: np.random.Generator) -> Array:
        """As in the filter, the first date's scales spread the law that it starts from too."""
        scales, mean = self._scales(rng), self.arrays["initial_mean"]
        before = super().draw_initial(rng)
        before[:, : self.size] = (mean + scales[FACTORS] * (before - mean))[:, : self.size]
        states = self.with_memory(before, rng)
        self.memory(states).errors[:] *= scales[ERRORS]
        return self._step(states, scales, rng)

    def step(self, states: Array, rng: np.random.Generator) -> Array:
        return self._step(states, self._scales(rng), rng)

    def _step(self, states: Array, scales: Array, rng: np.random.Generator) -> Array:
        (echo, cov, errors, variances), m, rule = (
            self.memory(states),
            self.size,
            self.arrays["variance_rule"],
        )
        normals, standard = rng.standard_normal((len(states), m)), rng.standard_normal(errors.shape)
        unscaled = np.matvec(_root(cov), normals)
        factors, shock = self.expected(states), scales[FACTORS] * unscaled
        factors[:, :m] += shock
        if "momentum_loadings" in self.arrays:
            factors[:, m] += np.vecdot(self.momentum_gain(), shock)
        if "bound_moves" in self.arrays:
            factors[:, -1] += np.sqrt(self.arrays["shock_cov"][:, -1, -1]) * rng.standard_normal(
                len(states)
            )
        square, usual = (
            unscaled[:, :, None] * unscaled[:, None],
            self.usual_variances(self.arrays["error_sd"] ** 2),
        )
        memory = Memory(
            shock if self.is_averaged else echo,
            _moved(cov, self.usual_cov, square, normals, rule[:, FACTORS]),
            self.arrays["error_root"] * errors + scales[ERRORS] * np.sqrt(variances) * standard,
            _moved(variances, usual, variances * standard**2, standard, rule[:, ERRORS]),
        )
        return self.remembering(factors, memory)


def _root(cov: Array) -> Array:
    """Cholesky's, on all the draws at once, with zeros for a factor with no shock of its own."""
    left, root = cov.T.copy(), np.zeros_like(cov.T)
    for j in range(len(left)):
        sound = left[j, j] > 1e-12 * cov[:, j, j]
        root[j, j:] = left[j, j:] * sound / np.sqrt(np.where(sound, left[j, j], 1.0))
        left[j:, j:] -= root[j, j:, None] * root[j, j:]
    return root.T


def _moved(today: Array, usual: Array, square: Array, standard: Array, rule: Array) -> Array:
    """The recursion of `variances`, when the shocks are known."""
    (persistence, response, common), news = rule.T, (standard**2).mean(axis=1) - 1
    kept = persistence - response + common * news
    return (kept * today.T + (1 - persistence) * usual.T + response * square.T).T
