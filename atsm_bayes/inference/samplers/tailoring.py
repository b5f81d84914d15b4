"""Proposals for one block, tailored to its conditional density (Chib and Greenberg, 1994).

The search for the conditional mode starts from a prediction that ignores the block's current
value. The proposal is therefore an independence proposal, and needs no reverse search.
"""

from dataclasses import dataclass
from math import lgamma, log, pi
from typing import NamedTuple, get_type_hints

import numpy as np

from atsm_bayes.errors import SpecificationError
from atsm_bayes.inference.density import Density
from atsm_bayes.support.annotations import conforming
from atsm_bayes.support.types import Array

_PROBE = 1e-3
_WIDE_SHARE, _WIDER = 0.1, 2.5
# Curvature is in units of the normal approximation's. No proposal is over ten times as wide as it.
_FLATTEST = 0.01


class Conditional(NamedTuple):
    """The density at base + axes @ u, where u is about standard normal."""

    density: Density
    base: Array
    axes: Array

    def at(self, u: Array) -> Array:
        return self.base + self.axes @ u

    def value(self, u: Array) -> float:
        value = self.density.tape(self.at(u))[0]
        return value if abs(value) < np.inf else -np.inf

    def expand(self, u: Array) -> tuple[float, Array, Array, Array]:
        """The value, the slope, and the eigenvalues and vectors of a positive definite curvature.

        An indefinite Hessian has its eigenvalues reflected. One that cannot be computed, beside
        a wall, is replaced by the normal approximation's.
        """
        size = len(u)
        points = np.empty((size + 1, len(self.base)))
        points[:] = self.at(u)
        points[1:] += _PROBE * self.axes.T
        outputs = self.density.tape(points)
        if not np.isfinite(outputs).all():
            return self.value(u), np.zeros(size), np.ones(size), np.eye(size)
        slopes = outputs[:, 1:] @ self.axes
        change = slopes[0] - slopes[1:]
        values, vectors = np.linalg.eigh((change + change.T) / (2 * _PROBE))
        return outputs[0, 0], slopes[0], np.maximum(np.abs(values), _FLATTEST), vectors


class StudentT(NamedTuple):
    """One draw in ten is from a wider copy. Without that, a chain that strays into a long tail or
    a second bump, where the proposal has next to no density, waits there for a very long time."""

    centre: Array
    curvatures: Array  # the eigenvalues of the inverse dispersion
    vectors: Array
    df: float

    def draw(self, rng: np.random.Generator) -> Array:
        spread = (self.curvatures * (rng.chisquare(self.df) / self.df)) ** -0.5
        spread *= _WIDER if rng.random() < _WIDE_SHARE else 1.0
        return self.centre + self.vectors @ (spread * rng.standard_normal(len(spread)))

    def log_kernel(self, u: Array) -> float:
        distance = self.curvatures @ ((u - self.centre) @ self.vectors) ** 2
        power = -(self.df + len(u)) / 2
        usual = log(1 - _WIDE_SHARE) + power * log(1 + distance / self.df)
        wide = log(_WIDE_SHARE) + power * log(1 + distance / self.df / _WIDER**2)
        return np.logaddexp(usual, wide - len(u) * log(_WIDER))

    def log_density(self, u: Array) -> float:
        constant = lgamma((self.df + len(u)) / 2) - lgamma(self.df / 2)
        constant += (np.log(self.curvatures).sum() - len(u) * log(self.df * pi)) / 2
        return constant + self.log_kernel(u)


@dataclass(frozen=True)
class Newton:
    """Newton steps on exact gradients, until one is shorter than a standard deviation or so."""

    df: float = 5.0
    most_steps: int = 6

    def __call__(self, conditional: Conditional, rng: np.random.Generator) -> StudentT:
        u = np.zeros(conditional.axes.shape[1])
        value, slope, curvatures, vectors = conditional.expand(u)
        damping = 1.0
        for _ in range(self.most_steps):
            turned = slope @ vectors / curvatures
            if damping**2 * (curvatures @ turned**2) < 2.0:
                u = u + damping * vectors @ turned
                break
            trial = u + damping * vectors @ turned
            expansion = conditional.expand(trial)
            if expansion[0] > value:
                u, damping, (value, slope, curvatures, vectors) = trial, 1.0, expansion
            else:
                damping /= 3
        return StudentT(u, curvatures, vectors, self.df)


@dataclass(frozen=True)
class Annealing:
    """Simulated annealing, with Chib and Ergashev's T0, a, K, l0, b and S as defaults."""

    df: float = 5.0
    temperature: float = 2.0
    cooling: float = 0.5
    stages: int = 4
    initial_length: int = 10
    growth: int = 10
    step_variance: float = 0.1

    def __post_init__(self) -> None:
        for name, hint in get_type_hints(Annealing).items():
            conforming(name, getattr(self, name), hint)
        positive = self.temperature, self.step_variance, self.stages
        lengths = self.initial_length, self.growth
        if not (min(positive) > 0 and 0 < self.cooling <= 1 and min(lengths) >= 0 < max(lengths)):
            raise SpecificationError(
                "Annealing needs a positive temperature, step_variance and stages, cooling from "
                "0 to 1, and initial_length and growth of 0 or more, but not both 0."
            )

    def __call__(self, conditional: Conditional, rng: np.random.Generator) -> StudentT:
        best = u = np.zeros(conditional.axes.shape[1])
        highest = value = conditional.value(u)
        for stage in range(self.stages):
            length = self.initial_length + (stage + 1) * self.growth
            elements = rng.integers(len(u), size=length)
            steps = rng.normal(0.0, np.sqrt(self.step_variance), length)
            falls = self.temperature * self.cooling**stage * rng.standard_exponential(length)
            for element, step, fall in zip(elements, steps, falls, strict=True):
                trial = u.copy()
                trial[element] += step
                if (height := conditional.value(trial)) >= value - fall:
                    u, value = trial, height
                    if value > highest:
                        best, highest = u, value
        return StudentT(best, *conditional.expand(best)[2:], self.df)
