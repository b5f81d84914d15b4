"""The distributions that a prior file can name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.special import betaln, gammaln

from atsm_bayes.support.types import Array, Tensor

type Hyperparameters = Mapping[str, Array]


@dataclass(frozen=True)
class Distribution:
    """Independent elements. `log_density` takes a tensor within the support, then the arguments."""

    arguments: tuple[str, ...]
    positive: tuple[str, ...]
    log_density: Callable[..., Tensor]
    draw: Callable[..., Array]  # (generator, size, *arguments)
    lowest: float = -np.inf

    def support(self, values: Hyperparameters) -> tuple[Any, Any]:
        return values.get("lower", self.lowest), values.get("upper", np.inf)


def _normal(x: Tensor, mu: Any, sigma: Array) -> Tensor:
    return -0.5 * pt.sqr((x - mu) * (1 / sigma)) - np.log(sigma * np.sqrt(2 * np.pi))


def _student_t(x: Tensor, nu: Array, mu: Array, sigma: Array) -> Tensor:
    constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(sigma * np.sqrt(nu * np.pi))
    return constant - (nu + 1) / 2 * pt.log1p(pt.sqr((x - mu) / sigma) / nu)


def _gamma(x: Tensor, alpha: Array, beta: Array) -> Tensor:
    return alpha * np.log(beta) - gammaln(alpha) + (alpha - 1) * pt.log(x) - beta * x


def _beta(x: Tensor, alpha: Array, beta: Array, lower: Array, upper: Array) -> Tensor:
    constant = betaln(alpha, beta) + (alpha + beta - 1) * np.log(upper - lower)
    return (alpha - 1) * pt.log(x - lower) + (beta - 1) * pt.log(upper - x) - constant


DISTRIBUTIONS = {
    "normal": Distribution(
        ("mu", "sigma"), ("sigma",), _normal, lambda rng, size, *a: rng.normal(*a, size)
    ),
    "student-t": Distribution(
        ("nu", "mu", "sigma"),
        ("nu", "sigma"),
        _student_t,
        lambda rng, size, nu, mu, sigma: mu + sigma * rng.standard_t(nu, size),
    ),
    "half-normal": Distribution(
        ("sigma",),
        ("sigma",),
        lambda x, sigma: _normal(x, 0.0, sigma) + np.log(2),
        lambda rng, size, sigma: np.abs(rng.normal(0.0, sigma, size)),
        lowest=0.0,
    ),
    "lognormal": Distribution(
        ("median", "sigma"),
        ("median", "sigma"),
        lambda x, median, sigma: _normal(pt.log(x), np.log(median), sigma) - pt.log(x),
        lambda rng, size, median, sigma: rng.lognormal(np.log(median), sigma, size),
        lowest=0.0,
    ),
    "gamma": Distribution(
        ("alpha", "beta"),
        ("alpha", "beta"),
        _gamma,
        lambda rng, size, alpha, beta: rng.gamma(alpha, 1 / beta, size),
        lowest=0.0,
    ),
    "inverse-gamma": Distribution(
        ("alpha", "beta"),
        ("alpha", "beta"),
        lambda x, alpha, beta: _gamma(1 / x, alpha, beta) - 2 * pt.log(x),
        lambda rng, size, alpha, beta: 1 / rng.gamma(alpha, 1 / beta, size),
        lowest=0.0,
    ),
    "beta": Distribution(
        ("alpha", "beta", "lower", "upper"),
        ("alpha", "beta"),
        _beta,
        lambda rng, size, alpha, beta, low, high: low + (high - low) * rng.beta(alpha, beta, size),
    ),
    "uniform": Distribution(
        ("lower", "upper"),
        (),
        lambda x, lower, upper: pt.zeros_like(x) - np.log(upper - lower),
        lambda rng, size, *bounds: rng.uniform(*bounds, size),
    ),
}
