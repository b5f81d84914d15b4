"""Free coordinates for the variance ratios of three or more components."""

from collections.abc import Sequence
from dataclasses import dataclass

import pytensor.tensor as pt

from atsm_bayes.inference.prior.transforms import Transform, Values, bounded, unbounded
from atsm_bayes.support.types import Array, Tensor


@dataclass(frozen=True, eq=False)
class CappedRatios(Transform):
    """A matrix whose rows exceed `lower`, and whose running products down it stay below `cap`."""

    lower: Array
    cap: float

    def forward(self, free: Sequence[Tensor], earlier: Values) -> tuple[Sequence[Tensor], Tensor]:
        rows, room, log_jacobian = [], self.cap, 0.0
        for step in range(free[0].type.shape[0]):
            row, log_slopes = bounded(free[0][step], self.lower, room)
            rows.append(row)
            room, log_jacobian = room / row, log_jacobian + log_slopes.sum()
        return [pt.stack(rows)], log_jacobian

    def inverse(self, values: Sequence[Tensor], earlier: Values) -> Sequence[Tensor]:
        rows, room = [], self.cap
        for step in range(values[0].type.shape[0]):
            rows.append(unbounded(values[0][step], self.lower, room))
            room = room / values[0][step]
        return [pt.stack(rows)]
