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
    """An unknown array of a family. Its elements are independent under the prior, until truncated.

    Parameters
    ----------
    name
        By which the prior, `values` and the summary know it.
    dims
        The names of its axes: "maturity", "series" or keys of the family's `coords`. A scalar has
        none.
    lower, upper
        Open bounds, element by element. By default there are none.
    transform
        `Ordered` or `Stable`, for a constraint that ties elements together, in place of bounds.
    pattern
        What identifies the model: a number where an element is fixed, NaN where it is free. A
        transform must leave the fixed elements as they are.
    centre, unit
        A typical value and spread. They scale the free coordinates of unbounded elements, and a
        prior entry marked `standardised` describes (parameter - centre) / unit.

    Examples
    --------
    >>> error_sd = ab.extend.Parameter("error_sd", ("maturity",), lower=0.0)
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
    """A starting value that is given before the parameter's bounds or transform are applied.

    Parameters
    ----------
    coordinates
        The unconstrained values on which samplers and optimisers work.
    """

    coordinates: ArrayLike


def triangular(size: int, *, diagonal: float = FREE) -> np.ndarray:
    """The `pattern` of a lower triangular `Parameter`, such as a Cholesky factor.

    Parameters
    ----------
    size
        The number of rows and of columns.
    diagonal
        The value at which to fix the diagonal. NaN leaves it free.

    Returns
    -------
    numpy.ndarray
        (size, size): zero above the diagonal, and NaN where an element is free.

    Examples
    --------
    >>> ab.extend.triangular(2, diagonal=1.0).tolist()
    [[1.0, 0.0], [nan, 1.0]]
    """
    pattern = np.where(np.tri(size), FREE, 0.0)
    np.fill_diagonal(pattern, diagonal)
    return pattern


def element_labels(name: str, dims: Sequence[str], coords: Coords) -> list[str]:
    """Such as "Phi[level, slope]", for each element in C order."""
    if not dims:
        return [name]
    cells = product(*(coords[dim] for dim in dims))
    return [f"{name}[{', '.join(map(str, cell))}]" for cell in cells]
