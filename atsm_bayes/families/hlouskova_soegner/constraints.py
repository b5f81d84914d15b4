"""Transforms under which every point is stationary and meets Feller's condition."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from atsm_bayes.backend.linalg.ops import invert
from atsm_bayes.families.hlouskova_soegner.ops import abscissa
from atsm_bayes.inference.prior.transforms import Transform, Values
from atsm_bayes.support.types import Tensor

_SMALL_DRIFT = 0.05  # percentage points a year


@dataclass(frozen=True, eq=False)
class Volatilities(Transform):
    """Positive Sigma. The coordinates are log Sigma sqrt(S(X)) at a typical X, which data fix."""

    multiplier: Callable[[Values], Tensor]  # sqrt(S(X)) there

    def forward(self, free: Sequence[Tensor], earlier: Values) -> tuple[Sequence[Tensor], Tensor]:
        log_sigma = free[0] - pt.log(self.multiplier(earlier))
        return [pt.exp(log_sigma)], log_sigma.sum()

    def inverse(self, values: Sequence[Tensor], earlier: Values) -> Sequence[Tensor]:
        return [pt.log(values[0] * self.multiplier(earlier))]


@dataclass(frozen=True, eq=False)
class Speeds(Transform):
    """Positive kappa such that coupling - diag(kappa) is stable, for a block triangular coupling.

    Each block's speeds are raised together by just what its coupling needs. That amount depends
    only on their differences, so it leaves the Jacobian alone and is easily undone. It has a kink
    where it leaves zero, which an unordered pair of speeds avoids: the second is bent smoothly.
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
        if size == 2:
            half_gap = abs(speeds[0] - speeds[1]) / 2
            feedback = pt.maximum(coupling[0, 1] * coupling[1, 0], 0.0)
            return pt.sqrt(pt.sqr(half_gap) + feedback + 1e-200) - half_gap
        return pt.maximum(abscissa(coupling - np.eye(size) * speeds) + speeds.min(), 0.0)

    def _least_second(self, speeds: Tensor, block: slice, earlier: Values) -> Tensor | None:
        """For an unordered pair, what the second speed must exceed, besides zero."""
        if self.ordered or block.stop - block.start != 2:
            return None
        coupling = self.coupling(earlier)[block, block]
        return coupling[0, 1] * coupling[1, 0] / speeds[0]

    def forward(self, free: Sequence[Tensor], earlier: Values) -> tuple[Sequence[Tensor], Tensor]:
        parts, log_jacobian = [], free[0].sum()
        for block in self.blocks:
            speeds = pt.exp(free[0][block])
            if (least := self._least_second(speeds, block, earlier)) is None:
                rising = slice(None, None, -1 if block.start else 1)
                speeds = speeds[rising].cumsum()[rising] if self.ordered else speeds
                parts.append(speeds + self._lift(speeds, block, earlier))
                continue
            # The x for which x (x - least) is the square of the plain speed.
            root = pt.sqrt(pt.sqr(least) + 4 * pt.sqr(speeds[1]))
            second = pt.switch(
                least < 0, 2 * pt.sqr(speeds[1]) / (root + abs(least)), (root + least) / 2
            )
            parts.append(pt.stack([speeds[0], second]))
            log_jacobian += pt.log(2 * speeds[1] / root)
        return [pt.concatenate(parts)], log_jacobian

    def inverse(self, values: Sequence[Tensor], earlier: Values) -> Sequence[Tensor]:
        parts = []
        for block in self.blocks:
            speeds = values[0][block]
            if (least := self._least_second(speeds, block, earlier)) is None:
                speeds = speeds - self._lift(speeds, block, earlier)
                rising = slice(None, None, -1 if block.start else 1)
                slower = pt.concatenate([np.zeros(1), speeds[rising][:-1]])[rising]
                parts.append(pt.log(speeds - slower if self.ordered else speeds))
            else:
                parts.append((pt.log(speeds) + pt.log(speeds - np.array([0.0, 1.0]) * least)) / 2)
        return [pt.concatenate(parts)]


@dataclass(frozen=True, eq=False)
class Feller(Transform):
    """The square-root factors' mean theta, such that their drift at zero exceeds Sigma^2 / 2.

    That drift is -beta theta. Minus the inverse of a stable beta with no negative spillover has no
    negative element, so theta is positive. The coordinates are the logs of the excess. With `at`,
    they follow the drift at that parameter instead, since the curve's mean slope pins it down.
    """

    beta: Callable[[Values], Tensor]
    m: int
    at: str | None = None

    def _parts(self, earlier: Values) -> tuple[Tensor, Tensor]:
        return -self.beta(earlier)[: self.m, : self.m], pt.sqr(earlier["Sigma"][: self.m]) / 2

    def forward(self, free: Sequence[Tensor], earlier: Values) -> tuple[Sequence[Tensor], Tensor]:
        reversion, floor = self._parts(earlier)
        inverse, log_det = invert(reversion)
        excess, log_slopes = pt.exp(free[0]), free[0]
        if self.at is not None:
            # A sinh, which is linear about zero and a logarithm's inverse far from it.
            rising, falling = pt.exp(free[0]) / 2, pt.exp(-free[0]) / 2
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
        sinh += pt.log(-pt.expm1(-excess / _SMALL_DRIFT))
        return [pt.sign(sinh) * pt.log(abs(sinh) + pt.sqrt(pt.sqr(sinh) + 1))]
