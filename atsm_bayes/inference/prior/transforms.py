"""One-to-one maps from free coordinates onto the set where parameters may lie.

A transform does two jobs. Its range is the set to which the prior is truncated, and its
coordinates are ones in which the posterior is easy to sample. It never changes the prior itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from atsm_bayes.backend.linalg.ops import free_matrix, invert, stable_matrix
from atsm_bayes.support.types import Array, Tensor

#: The data and the parameters, by name. A transform sees only the parameters declared before it.
type Values = Mapping[str, Tensor]


class Transform(ABC):
    """Acts on the whole arrays of the consecutive parameters that share this instance."""

    #: False if it is the likelihood that is zero outside the range, which then depends on the data.
    truncates_prior: ClassVar[bool] = True

    @abstractmethod
    def forward(self, free: Sequence[Tensor], earlier: Values) -> tuple[Sequence[Tensor], Tensor]:
        """The parameters, and log |Jacobian|."""

    @abstractmethod
    def inverse(self, values: Sequence[Tensor], earlier: Values) -> Sequence[Tensor]:
        """The free coordinates: not finite, if the parameters are out of range."""

    @property
    def parts(self) -> Mapping[str, "Transform | None"]:
        """Any transforms of its parameters one by one, for when they cannot be mapped together."""
        return {}

    def ignores(self, restricted: np.ndarray) -> bool:
        """Whether it leaves these elements, flat, as they are, and maps the others without them."""
        return False

    def with_zeros(self, n_free: int) -> "Transform | None":
        """The transform to use if elements are zero or tied, leaving `n_free`. None if none is."""
        return None


def bounded(free: Tensor, lower: Any, upper: Any) -> tuple[Tensor, Tensor]:
    """Map to an open interval, and give each element's log slope. None is no bound."""
    if lower is None and upper is None:
        return free, pt.zeros_like(free)
    if lower is None or upper is None:
        return (upper - pt.exp(free) if lower is None else lower + pt.exp(free)), free
    log_slope = pt.log(upper - lower) - pt.softplus(free) - pt.softplus(-free)
    return lower + (upper - lower) * pt.sigmoid(free), log_slope


def unbounded(value: Tensor, lower: Any, upper: Any) -> Tensor:
    """The inverse of `bounded`."""
    if lower is None:
        return value if upper is None else pt.log(upper - value)
    return pt.log(value - lower) - (0.0 if upper is None else pt.log(upper - value))


@dataclass(frozen=True, eq=False)
class Ordered(Transform):
    """The `transform` of a vector whose elements rise, or fall, strictly.

    Parameters
    ----------
    lower, upper
        Open bounds on all the elements. None is no bound.
    descending
        Whether they fall.
    """

    lower: float | None = None
    upper: float | None = None
    descending: bool = False

    def _bounds(self, before: Sequence[Tensor]) -> tuple[Any, Any]:
        if not before:
            return self.lower, self.upper
        return (self.lower, before[-1]) if self.descending else (before[-1], self.upper)

    def forward(self, free: Sequence[Tensor], earlier: Values) -> tuple[Sequence[Tensor], Tensor]:
        elements: list[Tensor] = []
        log_jacobian = 0.0
        for coordinate in free[0]:
            element, log_slope = bounded(coordinate, *self._bounds(elements))
            elements.append(element)
            log_jacobian += log_slope
        return [pt.stack(elements)], log_jacobian

    def inverse(self, values: Sequence[Tensor], earlier: Values) -> Sequence[Tensor]:
        elements = list(values[0])
        return [
            pt.stack([unbounded(x, *self._bounds(elements[:i])) for i, x in enumerate(elements)])
        ]


@dataclass(frozen=True, eq=False)
class Stable(Transform):
    """The `transform` of a square matrix whose roots lie inside the unit circle.

    Parameters
    ----------
    through
        A function from the values declared earlier to (offset, scale). It is then offset + scale *
        parameter, element by element, that is stable, and the free coordinates are that matrix's.
    n_free
        The number of free elements, if the others are fixed at zero. By default all are free.
        Restrictions set it themselves.
    """

    through: Callable[[Values], tuple[Tensor, Tensor]] | None = None
    n_free: int | None = None

    def forward(self, free: Sequence[Tensor], earlier: Values) -> tuple[Sequence[Tensor], Tensor]:
        matrix, log_jacobian = stable_matrix(free[0])
        if self.n_free is not None:
            # The map rescales the whole matrix, but only the free elements count.
            log_ratio = 0.5 * pt.log(pt.sqr(matrix).sum() / pt.sqr(free[0]).sum())
            log_jacobian += (self.n_free - matrix.size) * log_ratio
        if self.through is None:
            return [matrix], log_jacobian
        offset, scale = self.through(earlier)
        return [(matrix - offset) / scale], log_jacobian - pt.log(abs(scale + 0 * matrix)).sum()

    def inverse(self, values: Sequence[Tensor], earlier: Values) -> Sequence[Tensor]:
        offset, scale = (0.0, 1.0) if self.through is None else self.through(earlier)
        return [free_matrix(offset + scale * values[0])]

    def with_zeros(self, n_free: int) -> Transform | None:
        return replace(self, n_free=n_free) if self.through is None else None


@dataclass(frozen=True, eq=False)
class Affine(Transform):
    """Parameters, end to end, are offset + matrix @ free, both given by `coefficients`."""

    coefficients: Callable[[Values], tuple[Tensor, Tensor]]

    def forward(self, free: Sequence[Tensor], earlier: Values) -> tuple[Sequence[Tensor], Tensor]:
        offset, matrix = self.coefficients(earlier)
        return _apart(offset + matrix @ _together(free), free), invert(matrix)[1]

    def inverse(self, values: Sequence[Tensor], earlier: Values) -> Sequence[Tensor]:
        offset, matrix = self.coefficients(earlier)
        return _apart(invert(matrix)[0] @ (_together(values) - offset), values)


def mean_per_intercept(transition: Tensor, n_dates: int) -> Tensor:
    """The M for which mean = sample mean + M @ free has no funnel at the unit root.

    Far from a unit root the data fix the intercept, (I - transition) (mean - sample mean). Close
    to one they fix the mean, through the first date. This passes from one to the other.
    """
    identity: Array = np.eye(transition.type.shape[0])
    return invert((1 + 2 / n_dates) * identity - transition)[0]


def _together(arrays: Sequence[Tensor]) -> Tensor:
    return pt.concatenate([array.ravel() for array in arrays])


def _apart(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    parts, start = [], 0
    for shape in (array.type.shape for array in like):
        stop = start + int(np.prod(shape))
        parts.append(vector[start:stop].reshape(shape))
        start = stop
    return parts
