"""BFGS uphill. SciPy's spends several times longer on its own work than these densities take."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from atsm_bayes.support.types import Array

type Height = Callable[[Array], tuple[float, Array]]

_LEVEL = 1e-5
# Wolfe's conditions: the share of the promised rise that a step gains, and of the slope it leaves.
_ENOUGH_RISE, _FLAT_ENOUGH = 1e-4, 0.9
_MOST_TRIALS = 25


class _Step(NamedTuple):
    length: float
    value: float
    gradient: Array


def _line_search(
    height: Height, x: Array, direction: Array, value: float, slope: float, length: float
) -> _Step | None:
    """A step that meets Wolfe's conditions or, as at a wall, only rises. None if none rises."""
    best, short, short_value, short_slope, long = None, 0.0, value, slope, np.inf
    for _ in range(_MOST_TRIALS):
        reached, gradient = height(x + length * direction)
        if reached > max(short_value, value + _ENOUGH_RISE * length * slope):
            best = _Step(length, reached, gradient)
            short, short_value, short_slope = length, reached, float(gradient @ direction)
            if short_slope < _FLAT_ENOUGH * slope or long - short < 0.2 * short:
                break
            length = min(3 * short, (short + long) / 2)
        else:
            # The top of the parabola through both ends, kept well inside them.
            long, promised = length, short_slope * (length - short)
            if not promised > 1e-15 * abs(value):
                break
            share = promised / (2 * (promised + short_value - reached))
            length = short + (long - short) * (min(share, 0.5) if share > 0.2 else 0.2)
    return best


def ascend(height: Height, x: Array, steps: int) -> Array:
    """Where so many steps lead. `height` gives a value, or minus infinity, and its gradient."""
    (value, gradient), inverse = height(x), np.eye(x.size)
    rise = float(np.linalg.norm(gradient)) / 2  # The first step then has a length of about one.
    for _ in range(steps):
        direction = inverse @ gradient
        slope = float(gradient @ direction)
        if np.abs(gradient).max() < _LEVEL or not slope > 0:
            break
        step = _line_search(height, x, direction, value, slope, min(1.0, 2.02 * rise / slope))
        if step is None:
            break
        move, turn = step.length * direction, gradient - step.gradient
        x, rise, value, gradient = x + move, step.value - value, step.value, step.gradient
        if (bend := move @ turn) > 0:
            seen = inverse @ turn
            change = move[:, None] * (((1 + turn @ seen / bend) / 2 * move - seen) / bend)
            inverse += change + change.T
    return x
