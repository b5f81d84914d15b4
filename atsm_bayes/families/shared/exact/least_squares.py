"""Levenberg-Marquardt for residuals that are cheap by the stack, and may be undefined in places."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from atsm_bayes.support.types import Array

#: From a stack of vectors to a stack of residuals, each in units of its standard error.
type Residuals = Callable[[Array], Array]

# A minimum is reached when a Gauss-Newton step expects to gain less than this.
_GAIN = 1e-9
_DAMPINGS = np.r_[0.0, 10.0 ** np.arange(-12.0, 3.0, 2.0)]


class Minimum(NamedTuple):
    x: Array
    squares: float
    converged: bool


def slopes_at(residuals: Residuals, x: Array, scale: Array) -> Array:
    """The Jacobian, by central differences."""
    steps = 1e-6 * np.maximum(scale, np.abs(x))
    ahead, behind = np.split(residuals(x + np.vstack([np.diag(steps), -np.diag(steps)])), 2)
    return (ahead - behind).T / (2 * steps)


def _squares(residuals: Array) -> Array:
    return np.nan_to_num((residuals**2).sum(axis=-1), nan=np.inf, posinf=np.inf)


def _within(moves: Array, reach: Array) -> Array:
    return moves / np.abs(moves / reach).max(axis=1, keepdims=True).clip(1.0)


@np.errstate(all="ignore")
def levenberg_marquardt(
    residuals: Residuals, x: Array, scale: Array, steps: int = 100, reach: float = np.inf
) -> Minimum:
    """Each step tries every damping at once, with a correction for the valley's curvature.

    No step moves an element by more than `reach` times its scale.
    """
    here = residuals(x[None])[0]
    squares = float(_squares(here))
    for _ in range(steps):
        if squares < _GAIN:
            return Minimum(x, squares, True)
        slopes = slopes_at(residuals, x, scale)
        norms = np.linalg.norm(slopes, axis=0).clip(1e-12)
        if not np.isfinite(norms.sum() + squares):
            break
        left, singular, right = np.linalg.svd(slopes / norms, full_matrices=False)
        kept = singular > 1e-9 * singular[0]
        left, singular, right = left[:, kept], singular[kept], right[kept] / norms
        gain = np.sum((here @ left) ** 2)
        if gain < _GAIN * max(1.0, 0.01 * squares):
            return Minimum(x, squares, True)
        shrinkage = singular / (singular**2 + _DAMPINGS[:, None])
        moves = _within(-(shrinkage * (here @ left)) @ right, reach * scale)
        ends = residuals(x + moves)
        bends = np.nan_to_num(ends - here - moves @ slopes.T, posinf=0.0, neginf=0.0)
        bent = _within(moves - (shrinkage * (bends @ left)) @ right, reach * scale)
        moves, ends = np.vstack([moves, bent]), np.vstack([ends, residuals(x + bent)])
        best = _squares(ends).argmin()
        if not _squares(ends[best]) < squares:
            return Minimum(x, squares, bool(gain < 1e3 * _GAIN * max(1.0, squares)))
        x, here, squares = x + moves[best], ends[best], float(_squares(ends[best]))
    return Minimum(x, squares, False)
