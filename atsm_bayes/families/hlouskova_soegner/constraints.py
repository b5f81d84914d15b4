"""Transforms under which every point is stationary and meets Feller's condition."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from atsm_bayes.backend.linalg.ops import invert
from atsm_bayes.families.hlouskova_soegner.ops import abscissa
from atsm_bayes.inference.prior.transforms import Transform, Values
from atsm_bayes.support.types import Tensor

_SMALL_DRIFT, _USUAL_SLOPE = 0.05, 0.5  # percentage points a year


@dataclass(frozen=True, eq=False)
class Volatilities(Transform):
    """Positive Sigma. The coordinates are log Sigma sqrt(S(X)) at a typical X, which data fix."""

    multiplier: Callable[[Values], Tensor]  # sqrt(S(X)) there

    def forward(self, free: Sequence[Tensor], earlier: Values) -> tuple[Sequence[Tensor], Tensor]:
        log_sigma = free[0] - pt.log(self.multiplier(earlier))
        return [pt.exp(log_sigma)], log_sigma.sum()

    def inverse(self, values: Sequence[Tensor], earlier: Values) -> Sequence[Tensor]:
        return [pt.log(values[0] * self.multiplier(earlier))]


def _unordered_pair(free: Tensor, feedback: Tensor) -> tuple[Tensor, Tensor]:
    """The second speed is the x for which x (x - least) is the square of the plain one."""
    first, plain = pt.exp(free[0]), pt.exp(free[1])
    least = feedback / first
    root = pt.sqrt(pt.sqr(least) + 4 * pt.sqr(plain))
    second = pt.switch(least < 0, 2 * pt.sqr(plain) / (root + abs(least)), (root + least) / 2)
    return pt.stack([first, second]), free.sum() + pt.log(2 * plain / root)


def _free_unordered_pair(speeds: Tensor, feedback: Tensor) -> Tensor:
    return (pt.log(speeds) + pt.log(speeds - np.array([0.0, 1.0]) * feedback / speeds[0])) / 2


def _rising_pair(free: Tensor, feedback: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of `_free_rising_pair`: the squared half gap solves a quadratic."""
    spare, excess = pt.exp(4 * free[0]), pt.maximum(feedback, 0.0)
    square = pt.sqrt(spare + pt.sqr(excess))  # of the mean speed
    room, ratio = spare / (square + excess) + (excess - feedback), pt.exp(2 * free[1]) / square
    rest = ratio - feedback
    root = pt.sqrt(pt.sqr(rest) + 4 * ratio * square)
    half_gap = pt.sqrt(2 * square * room / (square + room + ratio + root))
    product = pt.switch(rest > 0, 2 * ratio * square / (root + abs(rest)), (root - rest) / 2)
    fast = pt.sqrt(square) + half_gap
    log_jacobian = 4 * free[0] + 2 * free[1] - 2.5 * pt.log(square) + pt.log(2 * half_gap / root)
    return pt.stack([product / fast, fast]), log_jacobian


def _free_rising_pair(speeds: Tensor, feedback: Tensor) -> Tensor:
    """Nearly the logs of the pair's trace and determinant, which the curve's shape pins down.

    Each is bent so that it runs off to infinity where the speeds cease to be admissible.
    """
    mean, product = speeds.sum() / 2, speeds[0] * speeds[1]
    spare = mean**4 - pt.sqr(pt.maximum(feedback, 0.0))
    size = (pt.log(speeds).sum() + pt.log(product - feedback)) / 2
    return pt.stack([pt.log(spare) / 4, size - pt.log((speeds[1] - speeds[0]) / (2 * mean))])


@dataclass(frozen=True, eq=False)
class Speeds(Transform):
    """Positive kappa such that coupling - diag(kappa) is stable, for a block triangular coupling.

    A pair of factors has smooth coordinates of its own. In a larger block the speeds are raised
    together by just what its coupling needs. That amount depends only on their differences, so it
    leaves the Jacobian alone and is easily undone, but it has a kink where it leaves zero.
    """

    coupling: Callable[[Values], Tensor]
    blocks: Sequence[slice]
    #: Whether the blocks are triangular too, so that any positive speeds will do.
    triangular: bool
    #: Whether speeds are ordered within each block, which tells its factors apart. They rise in
    #: the first block, so that X1 is a level, and fall in any second, as the paper's do.
    ordered: bool

    def _lift(self, speeds: Tensor, block: slice, earlier: Values) -> Tensor:
        size = block.stop - block.start
        if size == 1 or self.triangular:
            return 0.0
        coupling = self.coupling(earlier)[block, block]
        return pt.maximum(abscissa(coupling - np.eye(size) * speeds) + speeds.min(), 0.0)

    def _feedback(self, block: slice, earlier: Values) -> Tensor | None:
        """For a pair of factors that pull on each other, the product of the two pulls."""
        if self.triangular or block.stop - block.start != 2:
            return None
        coupling = self.coupling(earlier)[block, block]
        return coupling[0, 1] * coupling[1, 0]

    def _rising(self, block: slice) -> slice:
        return slice(None, None, -1 if self.ordered and block.start else 1)

    def forward(self, free: Sequence[Tensor], earlier: Values) -> tuple[Sequence[Tensor], Tensor]:
        parts, log_jacobian = [], pt.zeros(())
        for block in self.blocks:
            own, rising = free[0][block], self._rising(block)
            if (feedback := self._feedback(block, earlier)) is not None:
                speeds, log_slope = (_rising_pair if self.ordered else _unordered_pair)(
                    own, feedback
                )
                parts.append(speeds[rising])
            else:
                speeds = pt.exp(own[rising]).cumsum()[rising] if self.ordered else pt.exp(own)
                parts.append(speeds + self._lift(speeds, block, earlier))
                log_slope = own.sum()
            log_jacobian += log_slope
        return [pt.concatenate(parts)], log_jacobian

    def inverse(self, values: Sequence[Tensor], earlier: Values) -> Sequence[Tensor]:
        parts = []
        for block in self.blocks:
            speeds, rising = values[0][block], self._rising(block)
            if (feedback := self._feedback(block, earlier)) is not None:
                undo = _free_rising_pair if self.ordered else _free_unordered_pair
                parts.append(undo(speeds[rising], feedback))
            else:
                speeds = speeds - self._lift(speeds, block, earlier)
                slower = pt.concatenate([np.zeros(1), speeds[rising][:-1]])[rising]
                parts.append(pt.log(speeds - slower if self.ordered else speeds))
        return [pt.concatenate(parts)]


@dataclass(frozen=True, eq=False)
class Feller(Transform):
    """The square-root factors' mean theta, such that their drift at zero exceeds Sigma^2 / 2.

    That drift is -beta theta. Minus the inverse of a stable beta with no negative spillover has no
    negative element, so theta is positive. The coordinates are the logs of the excess. With `at`,
    they follow the drift at that parameter instead, since the curve's mean slope pins it down.
    It does so more tightly for a factor that moves long yields more, so with `reach` the
    coordinates follow the drift times that.
    """

    beta: Callable[[Values], Tensor]
    m: int
    at: str | None = None
    reach: Callable[[Values], Tensor] | None = None

    def _stride(self, earlier: Values) -> Tensor:
        """The drift, in small drifts, that a unit of the coordinates stands for near zero."""
        if self.reach is None:
            return np.ones(self.m)
        return _USUAL_SLOPE / _SMALL_DRIFT / self.reach(earlier)

    def _parts(self, earlier: Values) -> tuple[Tensor, Tensor]:
        return -self.beta(earlier)[: self.m, : self.m], pt.sqr(earlier["Sigma"][: self.m]) / 2

    def forward(self, free: Sequence[Tensor], earlier: Values) -> tuple[Sequence[Tensor], Tensor]:
        reversion, floor = self._parts(earlier)
        inverse, log_det = invert(reversion)
        excess, log_slopes = pt.exp(free[0]), free[0]
        if self.at is not None:
            # A sinh, which is linear about zero and a logarithm's inverse far from it.
            stride = self._stride(earlier)
            rising, falling = stride * pt.exp(free[0]) / 2, stride * pt.exp(-free[0]) / 2
            unbent = (reversion @ earlier[self.at] - floor) / _SMALL_DRIFT + rising - falling
            excess = _SMALL_DRIFT * pt.softplus(unbent)
            log_slopes = pt.log(_SMALL_DRIFT * (rising + falling)) - pt.softplus(-unbent)
        return [inverse @ (floor + excess)], log_slopes.sum() - log_det

    def inverse(self, values: Sequence[Tensor], earlier: Values) -> Sequence[Tensor]:
        reversion, floor = self._parts(earlier)
        excess = reversion @ values[0] - floor
        if self.at is None:
            return [pt.log(excess)]
        sinh = reversion @ (values[0] - earlier[self.at]) / _SMALL_DRIFT
        sinh = (sinh + pt.log(-pt.expm1(-excess / _SMALL_DRIFT))) / self._stride(earlier)
        return [pt.sign(sinh) * pt.log(abs(sinh) + pt.sqrt(pt.sqr(sinh) + 1))]
