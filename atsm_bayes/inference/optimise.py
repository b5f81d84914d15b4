"""Find the local maxima of a density, from many starts."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np

from atsm_bayes.errors import EstimationError
from atsm_bayes.inference.bfgs import ascend
from atsm_bayes.inference.density import Density
from atsm_bayes.inference.normal import Normal
from atsm_bayes.support.types import Array

# Free coordinates are of order one, so a wider spread than this means a flat direction.
WIDEST = 30.0
# An optimum is reached when Newton's method expects to gain less than this.
_GAIN = 1e-7


@dataclass(frozen=True)
class Optimum:
    free: Array
    value: float
    root: Array  # root @ root.T is the inverse curvature, with no spread above WIDEST
    converged: bool
    hits: int = 1

    @property
    def normal(self) -> Normal:
        """Laplace's approximation."""
        return Normal(self.free, self.root)


def _whiten(density: Density, x: Array, axes: Array) -> tuple[Array, float]:
    """Axes along which the curvature is one, and its least value along them before any repair."""
    curvature = density.curvature(x, axes)
    values, vectors = np.linalg.eigh(curvature)
    repaired = (vectors * np.abs(values)) @ vectors.T + axes.T @ axes / WIDEST**2
    values, vectors = np.linalg.eigh(repaired)
    turn = vectors / np.sqrt(values.clip(1e-14 * values[-1]))
    return axes @ turn, np.linalg.eigvalsh(turn.T @ curvature @ turn)[0]


def maximise(
    density: Density,
    start: Array,
    *,
    rounds: int = 15,
    least_gain: float = 0.0,
    known: Iterable[Optimum] = (),
) -> Optimum:
    """BFGS, restarted in coordinates whitened by the local curvature.

    The curvature of these densities spans ten orders of magnitude, which BFGS alone takes
    thousands of steps to learn. A climb that comes close to a `known` optimum ends there,
    and so does one whose last round gained less than `least_gain`.
    """
    x, axes = start, 1e-2 * np.eye(density.size)
    value, gradient = density(x)

    def uphill(z: Array) -> tuple[float, Array]:
        height, slope = density(x + axes @ z)
        return height, slope @ axes

    for attempt in count():
        for other in known:
            if (
                other.converged
                and 0 <= other.value - value < 1e-3
                and other.normal.distance(x) < 0.1
            ):
                return other
        axes, least = _whiten(density, x, axes)
        level = np.sum((gradient @ axes) ** 2) / 2 < _GAIN
        if (level and least > -0.5) or attempt == rounds:
            break
        with np.errstate(all="ignore"):
            # A nudge, since BFGS cannot leave a saddle at which the slope is zero.
            origin = np.full(density.size, 0.1 if level else 0.0)
            step = ascend(uphill, origin, 30 + 2 * density.size)
        if not density(x + axes @ step)[0] > value:
            step = _backtrack(density, x, axes, gradient @ axes, value)
        if not step.any():
            # Rounding can hide the last few digits of an optimum.
            level = np.sum((gradient @ axes) ** 2) / 2 < 1e3 * _GAIN
            break
        x, before = x + axes @ step, value
        value, gradient = density(x)
        if value - before < least_gain:
            rounds = attempt + 1
    return Optimum(x, value, axes, bool(level and least > -0.5))


def _backtrack(density: Density, x: Array, axes: Array, newton: Array, value: float) -> Array:
    steps = np.outer(0.5 ** np.arange(40), newton)
    better = np.flatnonzero(density.values(x + steps @ axes.T) > value)
    usable = (steps[i] for i in better if np.isfinite(density(x + axes @ steps[i])[0]))
    return next(usable, np.zeros_like(newton))


def search(
    density: Density,
    starts: Iterable[Array],
    *,
    rounds: int = 15,
    least_gain: float = 0.0,
    unwalled: Callable[[], Density | None] = lambda: None,
    earlier: Iterable[Optimum] = (),
) -> list[Optimum]:
    """The distinct ends of a climb from each start, highest first, with how often each was hit.

    A climb that meets a wall stalls there, however far below a mode. If `unwalled` gives the same
    density without its walls, the climb goes on through them, and resumes where it is back inside.
    """
    climb = partial(maximise, density, rounds=rounds, least_gain=least_gain)
    found = list(earlier)
    for start in starts:
        if np.isfinite(density(start)[0]):
            end = climb(start, known=found)
            if not end.converged and (wider := unwalled()) is not None:
                beyond = maximise(wider, end.free, rounds=rounds, least_gain=0.1).free
                way = np.linspace(end.free, beyond, 21)
                heights = [density(x)[0] for x in way]
                if (best := int(np.argmax(heights))) > 0:
                    end = climb(way[best], known=found)
            found = merge(found, end)
    if not found:
        raise EstimationError("No starting value gave a finite density: check the restrictions.")
    return found


def merge(found: list[Optimum], new: Optimum) -> list[Optimum]:
    """Count one more climb among the distinct optima."""
    for position, old in enumerate(found):
        # Along a flat direction, or toward a bound, one optimum has many positions.
        gap, apart = (
            abs(old.value - new.value),
            min(old.normal.distance(new.free), new.normal.distance(old.free)),
        )
        if gap < 1e-4 or (gap < 0.02 and apart < 0.5):
            best = max(old, new, key=lambda optimum: (optimum.converged, optimum.value))
            new = replace(best, hits=old.hits + 1)
            found = found[:position] + found[position + 1 :]
            break
    return sorted([*found, new], key=lambda optimum: -optimum.value)
