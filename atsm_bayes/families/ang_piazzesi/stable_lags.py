"""Coordinates for the macro lags in which no root, real or complex, is too large.

The data can press on the limit under either measure, and a wall would make most draws diverge.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from atsm_bayes.backend.kernel_op import KernelOp
from atsm_bayes.backend.linalg.ops import invert
from atsm_bayes.families.ang_piazzesi import stationarity_kernel as kernels
from atsm_bayes.families.shared.exact.transforms import StablePrices
from atsm_bayes.inference.prior.transforms import Stable, Transform, Values
from atsm_bayes.support.types import Array, Tensor

_CHARACTERISTIC = KernelOp(
    kernels.characteristic, "slopes(n,k) -> polynomial(k)", adjoint=kernels.characteristic_adjoint
)
_SHRINKAGE = KernelOp(
    kernels.shrinkage,
    "polynomials(m,k) -> log_scale(), log_rise()",
    adjoint=kernels.shrinkage_adjoint,
)
_BARRIER = KernelOp(kernels.barrier, "slopes(n,k) -> barrier()")


def side_by_side(first: Tensor, later: Tensor) -> Tensor:
    """The first lag's matrix, and a stack of the others, as one row of blocks."""
    return pt.concatenate([first, *(later[i] for i in range(later.type.shape[0]))], axis=1)


def has_stable_roots(slopes: Tensor) -> Tensor:
    """Whether the companion matrix of these lags, side by side, is stable."""
    return _BARRIER(slopes) < np.inf


@dataclass(frozen=True, eq=False)
class StableLags(Transform):
    """rho_lags, rho_1 and Lambda_mm, given Sigma_mm.

    Scaling lag k by t^k scales every root by t, so free lags are shrunk that way, by one t for
    both measures. The coordinates of each first lag are those of the sum of all the lags, which
    the data fix best.
    """

    #: By lag. They turn risk-neutral dynamics that grow slowly enough into stable ones.
    discounts: Array
    #: The typical size of each element of a lag.
    unit: Array

    @property
    def parts(self) -> Mapping[str, Transform | None]:
        """With these, only the real roots are kept in bounds, by keeping the lags' sum stable."""

        def around(values: Values) -> tuple[Tensor, Tensor]:
            later = sum(x * values["rho_lags"][i] for i, x in enumerate(self.discounts[1:]))
            first = self.discounts[0]
            return first * values["rho_1"] + later, -first * values["Sigma_mm"]

        summed = Stable(lambda values: (values["rho_lags"].sum(axis=0), 1.0))
        physical = summed if len(self.discounts) > 1 else Stable()
        return {"rho_lags": None, "rho_1": physical, "Lambda_mm": StablePrices(around)}

    def _by_measure(self, later: Tensor, first: Tensor, first_q: Tensor) -> list[Tensor]:
        """The two rows of lags that must be stable."""
        by_column = np.repeat(self.discounts, len(self.unit))
        return [side_by_side(first, later), by_column * side_by_side(first_q, later)]

    def _scaled(self, log_scale: Tensor, later: Tensor, *firsts: Tensor) -> list[Tensor]:
        powers = pt.exp(log_scale * np.arange(2, len(self.discounts) + 1))
        later = pt.specify_shape(powers[:, None, None] * later, later.type.shape)
        return [later, *(pt.exp(log_scale) * first for first in firsts)]

    def forward(self, free: Sequence[Tensor], earlier: Values) -> tuple[Sequence[Tensor], Tensor]:
        n, lags, later = len(self.unit), len(self.discounts), free[0] * self.unit
        firsts = [total - later.sum(axis=0) for total in free[1:]]
        polynomials = pt.stack([_CHARACTERISTIC(x) for x in self._by_measure(later, *firsts)])
        log_scale, log_rise = _SHRINKAGE(polynomials)
        later, first, first_q = self._scaled(log_scale, later, *firsts)
        inverse, log_det = invert(earlier["Sigma_mm"])
        log_jacobian = n * n * (1 + lags * (lags + 1) // 2) * log_scale - log_rise
        log_jacobian += (lags - 1) * np.log(self.unit).sum() - n * log_det
        return [later, first, inverse @ (first - first_q)], log_jacobian

    def inverse(self, values: Sequence[Tensor], earlier: Values) -> Sequence[Tensor]:
        later, first, prices = values
        lags = later, first, first - earlier["Sigma_mm"] @ prices
        barrier = sum(_BARRIER(slopes) for slopes in self._by_measure(*lags))
        later, *firsts = self._scaled(kernels.WEIGHT * barrier, *lags)
        return [later / self.unit, *(first + later.sum(axis=0) for first in firsts)]
