"""The mean and covariance of yields' sample moments over n dates, in closed form.

Yields are loadings @ x plus noise, and x has the autocovariances A^k V. Every second moment is made
of two sums of squares: of levels about their sample mean, and of changes. Their means are exact
for any such x. Their covariances are sums of `_twice` over pairs of dates (Isserlis's theorem),
which is exact for a Gaussian x. No formula loops over the dates.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from atsm_bayes.backend.lanes import NARROW
from atsm_bayes.backend.linalg.ops import invert, matmul
from atsm_bayes.families.hlouskova_soegner.ops import POWER_SUMS
from atsm_bayes.support.types import Array, Indices, Tensor


def _products(left: Tensor, right: Tensor) -> Tensor:
    """By row: the weights of the upper triangle of a symmetric X in left X right'."""
    p, q = np.triu_indices(left.type.shape[1])
    return left[:, p] * right[:, q] + (p != q) * left[:, q] * right[:, p]


def _sandwich(matrix: Tensor) -> Tensor:
    """What takes the upper triangle of a symmetric X to that of matrix X matrix'."""
    p, q = np.triu_indices(matrix.type.shape[0])
    return pt.specify_shape(_products(matrix[p], matrix[q]), (len(p), len(p)))


def _twice(cov: Tensor) -> Tensor:
    """The covariance of the upper triangles of u u' and v v', for normals with Cov(u, v) = cov."""
    p, q = np.triu_indices(cov.type.shape[0])
    return _sandwich(cov) * (1.0 + (p == q))


def _times(left: Tensor, right: Tensor) -> Tensor:
    """A kernel's call costs more than a small product does."""
    return matmul(left, right) if right.type.shape[1] >= NARROW else left @ right


def _both_ways(matrix: Tensor) -> Tensor:
    return matrix + matrix.T


class Persistence:
    """Sums of the powers of a transition A, over n dates."""

    def __init__(self, transition: Tensor, n: int) -> None:
        self.n, self.d = n, transition.type.shape[0]
        self.transition, self.pull = transition, np.eye(self.d) - transition
        self.multiplier = invert(self.pull)[0]
        #: A^(n - 1), and the sum of the outer products of A^j and A^(n - 2 - j).
        self.power, self._facing = POWER_SUMS(transition, n - 1)

    @cached_property
    def pair_sums(self) -> tuple[Tensor, Tensor]:
        """Of K^j and of (n - 1 - j) K^j, for K = `_sandwich(A)` and j below n - 1."""
        pair = _sandwich(self.transition)
        unit = np.eye(pair.type.shape[0])
        multiplier = invert(unit - pair)[0]
        plain = _times(multiplier, unit - _sandwich(self.power))
        return plain, _times(multiplier, self.n * unit - plain - _sandwich(self.power))

    def from_both_ends(self, matrix: Tensor, count: int, sign: float) -> Tensor:
        """The sum of `_twice(A^j matrix + sign (A^(count - 1 - j) matrix)')`, for j below count.

        `count` is n - 1 or n.
        """
        d, longer, plain = self.d, count == self.n, self.pair_sums[0]
        first = self.transition @ matrix if longer else matrix
        half = (self._facing.reshape((d**3, d)) @ matrix).reshape((d * d, d * d))
        facing = (half.T.reshape((d**3, d)) @ first).reshape((d,) * 4)
        if longer:
            plain += _sandwich(self.power)
            facing += (self.power @ matrix)[:, :, None, None] * matrix
        r, s = np.triu_indices(d)
        p, q = r[:, None], s[:, None]
        crossed = facing[p, r, s, q] + facing[p, s, r, q]
        crossed += facing[q, r, s, p] + facing[q, s, r, p]
        return _both_ways(_times(plain, _twice(matrix))) + sign * crossed


class FactorSums:
    """Of factors with this persistence and the stationary covariance `cov`."""

    def __init__(self, persistence: Persistence, cov: Tensor) -> None:
        self._own, self._cov, n = persistence, cov, persistence.n
        self._ahead = persistence.transition @ persistence.multiplier @ cov
        unspent = np.eye(persistence.d) - persistence.transition @ persistence.power
        self._ends = _both_ways(unspent @ persistence.multiplier @ self._ahead)
        #: The covariance of the sample mean.
        self.mean_cov = (n * (cov + _both_ways(self._ahead)) - self._ends) / n**2
        self._pulled = persistence.pull @ cov
        self._change_cov, self._reversal = _both_ways(self._pulled), persistence.pull @ self._pulled

    def expected(self) -> list[Tensor]:
        """The sums of squares of levels, of changes, and of the changes' own differences."""
        n, changes = self._own.n, (self._own.n - 1) * self._change_cov
        bends = 2 * changes + (n - 2) * _both_ways(self._reversal)
        return [n * (self._cov - self.mean_cov), changes, bends]

    def covariance(self) -> Tensor:
        """Among the upper triangles of the first two of those sums."""
        own, n, (plain, tapered) = self._own, self._own.n, self._own.pair_sums
        next_cov, share = own.transition @ self._cov, 1 / n  # A division costs four products.
        rows = own.from_both_ends(self._ahead, n, 1.0) - _twice(self._ends) * share
        levels = n * _twice(self._cov) + _both_ways(_times(tapered, _twice(next_cov)))
        levels -= 2 * share * rows
        levels -= n**2 * _twice(self.mean_cov)
        mixed = _both_ways(_times(tapered, _twice(self._pulled)))
        mixed -= share * own.from_both_ends(next_cov, n - 1, -1.0)
        changes = (n - 1) * _twice(self._change_cov)
        changes += _both_ways(_times(tapered - plain, _twice(self._reversal)))
        halves = [levels, mixed], [mixed.T, changes]
        return pt.concatenate([pt.concatenate(half, axis=1) for half in halves])


def second_moments(
    persistence: Persistence,
    cov: Tensor,
    loadings: Tensor,
    noise_var: Tensor,
    columns: Sequence[Indices],
    lagged: Array,
    swing: Tensor,
) -> tuple[Tensor, Tensor]:
    """The mean and covariance of products of the yields `columns[0]` and `columns[1]`.

    Each is the sum of squares of levels, less half that of changes where `lagged`, over n.

    Noise blurs a product in proportion to how far the factors swung in this very sample, which
    `swing`, the yields' own autocovariance matrix, measures free of noise. With its expectation in
    its place, a model could excuse any misfit by claiming swings that the sample never saw.
    """
    sums, n, (i, j) = FactorSums(persistence, cov), persistence.n, columns
    share, size = -0.5 * lagged, persistence.d * (persistence.d + 1)
    pairs = _products(loadings[i] / n, loadings[j])
    design = pt.concatenate([pairs, share[:, None] * pairs], axis=1)
    design = pt.specify_shape(design, (len(i), size))
    factor_cov = pt.specify_shape(sums.covariance(), (size, size))
    total = _times(_times(design, factor_cov), design.T)

    signals = pt.stack([loadings @ x @ loadings.T for x in sums.expected()])
    noises = np.array([n - 1, 2 * (n - 1), 6 * n - 8.0])
    mean = signals[0, i, j] + share * signals[1, i, j]
    mean += (i == j) * (noises[0] + share * noises[1]) * noise_var[i]
    signals = signals[0].set(n * swing + signals[1] / 2)
    # Noise enters where two products have a yield in common, and multiplies the other two.
    found = [
        (a, b, common[a], left[a], right[b])
        for common, left in ((i, j), (j, i))
        for same, right in ((i, j), (j, i))
        for a, b in zip(*np.nonzero(common[:, None] == same), strict=True)
    ]
    a, b, common, left, right = np.array(found).T
    weights = np.array([np.ones(len(a)), share[a] + share[b], share[a] * share[b]])
    others = (weights * signals[:, left, right]).sum(axis=0)
    others += (left == right) * (noises @ weights) / 2 * noise_var[left]
    total = total.ravel()[a * len(i) + b].inc((noise_var / n**2)[common] * others)
    return mean / n, total.reshape((len(i), len(i)))
