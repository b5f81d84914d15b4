"""Jacobians by finite differences, with an estimate of their own error."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from atsm_bayes.support.types import Array

_RATIO = 4.0
_STEPS = 1e-2 / _RATIO ** np.arange(12)


class Jacobian(NamedTuple):
    slopes: Array  # (output, input); a column is NaN if the function is undefined on both sides
    errors: Array


def jacobian(function: Callable[[Array], Array], point: Array, scale: Array) -> Jacobian:
    """`function` maps a stack of points to a stack of vectors. `scale` is each input's size.

    Each column takes the step, and the side or sides, at which two Richardson extrapolations
    agree best. So it survives both a bound nearby and a function with rounding noise.
    """
    here, columns = function(point[None])[0], []
    for unit, size in zip(np.eye(point.size), scale, strict=True):
        steps = size * _STEPS[:, None]
        with np.errstate(all="ignore"):
            ahead, behind = np.split(function(point + np.vstack([steps, -steps]) * unit), 2)
            stencils = [
                _extrapolated((ahead - behind) / (2 * steps), order=2),
                _extrapolated((ahead - here) / steps, order=1),
                _extrapolated((here - behind) / steps, order=1),
            ]
            slopes, errors = (np.vstack(parts) for parts in zip(*stencils, strict=True))
            # Steps too small to change the result agree perfectly, and must not win for that.
            errors += np.finfo(float).eps * np.abs(here) / np.tile(steps[1:-1], (3, 1))
            best = np.nan_to_num(np.linalg.norm(errors, axis=1), nan=np.inf).argmin()
        columns.append((slopes[best], errors[best]))
    return Jacobian(*(np.column_stack(parts) for parts in zip(*columns, strict=True)))


def significant_slopes(function: Callable[[Array], Array], point: Array, scale: Array) -> Array:
    """The Jacobian, with a zero wherever a slope cannot be told from rounding."""
    slopes, errors = jacobian(function, point, scale)
    return np.where(np.abs(slopes) <= 10 * errors, 0.0, slopes)


def _extrapolated(differences: Array, order: int) -> tuple[Array, Array]:
    better = differences[1:] + np.diff(differences, axis=0) / (_RATIO**order - 1)
    return better[:-1], np.abs(np.diff(better, axis=0))
