"""Parameter: what a family declares about each of its unknowns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from atsm_bayes.inference.prior.transforms import Transform

#: The labels along each named dimension.
type Coords = Mapping[str, Sequence[Any]]

FREE = np.nan


@dataclass(frozen=True, eq=False)
class Parameter:
    """An array whose elements are independent under the prior, before truncation.

    Attributes
    ----------
    lower, upper
        Open bounds, element by element.
    transform
        For a constraint that ties elements together, in place of bounds.
    pattern
        What identifies the model: a number where an element is fixed, NaN where it is free.
        A transform must leave the fixed elements as they are.
    centre, unit
        A typical value and spread. They scale the free coordinates of unbounded elements, and a
        prior entry marked `standardised` describes (parameter - centre) / unit.
    """

    name: str
    dims: tuple[str, ...] = ()
    lower: ArrayLike = -np.inf
    upper: ArrayLike = np.inf
    transform: Transform | None = None
    pattern: ArrayLike = FREE
    centre: ArrayLike = 0.0
    unit: ArrayLike = 1.0


@dataclass(frozen=True)
class Free:
    """A starting value given in a parameter's free coordinates, before its transform."""

    coordinates: ArrayLike


def triangular(size: int, *, diagonal: float = FREE) -> np.ndarray:
    """The pattern of a lower triangular matrix. A `diagonal` that is not NaN is fixed."""
    pattern = np.where(np.tri(size), FREE, 0.0)
    np.fill_diagonal(pattern, diagonal)
    return pattern


def element_labels(name: str, dims: Sequence[str], coords: Coords) -> list[str]:
    """Such as "Phi[level, slope]", for each element in C order."""
    if not dims:
        return [name]
    cells = product(*(coords[dim] for dim in dims))
    return [f"{name}[{', '.join(map(str, cell))}]" for cell in cells]
