"""Transforms under which every point is stationary and meets Feller's condition."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from atsm_bayes.kernels.jit import Array
from atsm_bayes.ops.diffusion import abscissa
from atsm_bayes.ops.linalg import Tensor, invert
from atsm_bayes.prior.transforms import Transform, Values

_TYPICAL_COUPLING = 0.3


@dataclass(frozen=True, eq=False)
class Standardised(Transform):
    """The Gaussian factors' coupling, with coordinates in which their shocks are of one size.

    Those are what the data pin down: Sigma can shrink to nothing while they stay as they are.
    """

    m: int
    movable: Array

    def _ratios(self, earlier: Values) -> Tensor:
        sigma = earlier["Sigma"][self.m :]
        return _TYPICAL_COUPLING * sigma[:, None] / sigma

    def forward(self, free: Sequence[Tensor], earlier: Values) -> tuple[Sequence[Tensor], Tensor]:
        ratios = self._ratios(earlier)
        return [ratios * free[0]], (self.movable * pt.log(ratios)).sum()

    def inverse(self, values: Sequence[Tensor], earlier: Values) -> Sequence[Tensor]:
        return [values[0] / self._ratios(earlier)]


@dataclass(frozen=True, eq=False)
class Speeds(Transform):
    """Positive kappa such that coupling - diag(kappa) is stable, for a block triangular coupling.

    Each block's speeds are raised together by just what its coupling needs. That amount depends
    only on their differences, so it leaves the Jacobian alone and is easily undone.
    """

    coupling: Callable[[Values], Tensor]
    blocks: Sequence[slice]
    #: Whether the blocks are triangular too, so that any positive speeds will do.
    triangular: bool
    #: Whether speeds fall within each block, which tells its factors apart.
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

    def forward(self, free: Sequence[Tensor], earlier: Values) -> tuple[Sequence[Tensor], Tensor]:
        parts = []
        for block in self.blocks:
            speeds = pt.exp(free[0][block])
            speeds = speeds[::-1].cumsum()[::-1] if self.ordered else speeds
            parts.append(speeds + self._lift(speeds, block, earlier))
        return [pt.concatenate(parts)], free[0].sum()

    def inverse(self, values: Sequence[Tensor], earlier: Values) -> Sequence[Tensor]:
        parts = []
        for block in self.blocks:
            speeds = values[0][block] - self._lift(values[0][block], block, earlier)
            slower = pt.concatenate([speeds[1:], np.zeros(1)]) if self.ordered else 0.0
            parts.append(pt.log(speeds - slower))
        return [pt.concatenate(parts)]


@dataclass(frozen=True, eq=False)
class Feller(Transform):
    """The square-root factors' mean theta, such that their drift at zero exceeds Sigma^2 / 2.

    The coordinates are the logs of that excess. The drift is -beta theta, and minus the inverse
    of a stable beta with no negative spillover has no negative element, so theta is positive.
    """

    beta: Callable[[Values], Tensor]
    m: int

    def _parts(self, earlier: Values) -> tuple[Tensor, Tensor]:
        return -self.beta(earlier)[: self.m, : self.m], pt.sqr(earlier["Sigma"][: self.m]) / 2

    def forward(self, free: Sequence[Tensor], earlier: Values) -> tuple[Sequence[Tensor], Tensor]:
        reversion, floor = self._parts(earlier)
        inverse, log_det = invert(reversion)
        return [inverse @ (floor + pt.exp(free[0]))], free[0].sum() - log_det

    def inverse(self, values: Sequence[Tensor], earlier: Values) -> Sequence[Tensor]:
        reversion, floor = self._parts(earlier)
        return [pt.log(reversion @ values[0] - floor)]
