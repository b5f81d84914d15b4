"""Standard errors of parameters and derived quantities, by the delta method."""

from collections.abc import Callable

import numpy as np

from atsm_bayes.inference.jacobian import significant_slopes
from atsm_bayes.inference.problem import Problem
from atsm_bayes.support.types import Array

# An element this close to a bound, in its own units, lies on it.
_ON_BOUND = 1e-4
# A quantity that an element moves by less than this share of its standard error is free of it.
_NEGLIGIBLE = 1e-6


def standard_errors(problem: Problem, point: Array, covariance: Array) -> Array:
    """One for each reported element that varies. NaN in `covariance` marks an element with none.

    Whatever depends on a flat direction has none either. An element on a bound is held there, so
    what depends on it has one only if it depends on other elements too.
    """
    tape, elements = problem.report[1], problem.space.elements
    errors = _delta_method(tape, point, covariance)
    if (lacking := np.isnan(covariance.diagonal())).any():
        lower, upper, unit = (elements.gather(x)[elements.free] for x in ("lower", "upper", "unit"))
        held = (np.minimum(point - lower, upper - point) < _ON_BOUND * np.abs(unit))[lacking]

        def moved(stack: Array) -> Array:
            points = np.tile(point, (len(stack), 1))
            points[:, lacking] = stack
            return tape(points)

        scale = (np.abs(point) + np.abs(unit))[lacking]
        moves = np.abs(significant_slopes(moved, point[lacking], scale)) * scale
        depends = ~(moves <= _NEGLIGIBLE * errors[:, None])
        alone = errors <= _NEGLIGIBLE * np.nan_to_num(moves, nan=0.0).max(axis=1)
        errors[depends[:, ~held].any(axis=1) | (depends.any(axis=1) & alone)] = np.nan
    return errors[tape.varies]


def _delta_method(function: Callable[[Array], Array], point: Array, covariance: Array) -> Array:
    known = covariance.diagonal() > 0
    covariance = np.where(np.outer(known, known), covariance, 0.0)
    scale = np.sqrt(np.where(known, covariance.diagonal(), 1.0))
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    steps = 1e-4 * (axes * np.sqrt(variances.clip(0.0))).T * scale * known
    return np.linalg.norm(function(point + steps) - function(point - steps), axis=0) / 2e-4
