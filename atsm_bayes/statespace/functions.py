"""Quantities that depend on the state, such as yields: their values and their Jacobians."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from atsm_bayes.backend.stacks import joined, times
from atsm_bayes.errors import SpecificationError
from atsm_bayes.statespace.normals import symmetric_root
from atsm_bayes.support.types import Array

type StateFunction = Loadings | Nonlinear

_STEP = 1e-5
_CUBATURE_POINTS = 64


class Loadings(NamedTuple):
    """Quantities that are affine in the state.

    Attributes
    ----------
    intercept
        By draw and quantity.
    slope
        By draw, quantity and state.
    """

    intercept: Array
    slope: Array

    def at(self, states: Array) -> Array:
        """Evaluate the quantities.

        Parameters
        ----------
        states
            By draw and state, or by draw, date and state.

        Returns
        -------
        numpy.ndarray
            intercept + slope @ state, by draw, any date, and quantity.

        Examples
        --------
        >>> rate = ab.extend.Loadings(np.array([[4.0]]), np.array([[[1.0, -1.0]]]))
        >>> rate.at(np.array([[0.5, 2.0]]))
        array([[2.5]])
        """
        states = states[..., : self.slope.shape[-1]]  # A simulated one may remember more.
        if states.ndim == 2:
            return self.intercept + np.matvec(self.slope, states)
        values = states @ self.slope.mT
        values += self.intercept[:, None]
        return values

    def jacobian(self, states: Array) -> Array:
        """By draw, any date, quantity and state. Its axis of dates has a length of one."""
        return self.slope if states.ndim == 2 else self.slope[:, None]

    def expectation(self, mean: "Loadings", cov: Array | None) -> "Loadings":
        """Their mean at a later state, given today's. `mean` and `cov` are that state's."""
        return Loadings(self.intercept + times(self.slope, mean.intercept), self.slope @ mean.slope)

    def minus(self, other: Any) -> Any:
        if not isinstance(other, Loadings):
            return _Joined(np.subtract, self, other)
        return Loadings(self.intercept - other.intercept, self.slope - other.slope)

    def beside(self, other: Any) -> Any:
        """These quantities, and then the other's."""
        if not isinstance(other, Loadings):
            return other.after(self)
        return Loadings(
            joined([self.intercept, other.intercept]), joined([self.slope, other.slope], -2)
        )

    def combine(self, weights: Array) -> "Loadings":
        """Linear combinations of the quantities, one for each row of `weights`."""
        return Loadings(times(weights, self.intercept), weights @ self.slope)


class Nonlinear:
    """Quantities that are any smooth function of the state.

    Parameters
    ----------
    values
        From states by draw, date and state, to the quantities by draw, date and quantity.
    jacobian
        From the same states, to slopes by draw, date, quantity and state. By default, central
        differences.
    """

    def __init__(
        self, values: Callable[[Array], Array], jacobian: Callable[[Array], Array] | None = None
    ) -> None:
        self._values, self._slopes = values, jacobian or self._differences

    def _differences(self, states: Array) -> Array:
        steps = _STEP * np.eye(states.shape[-1])
        slopes = [self._values(states + step) - self._values(states - step) for step in steps]
        return np.stack(slopes, axis=-1) / (2 * _STEP)

    def at(self, states: Array) -> Array:
        """Evaluate the quantities.

        Parameters
        ----------
        states
            By draw and state, or by draw, date and state.

        Returns
        -------
        numpy.ndarray
            By draw, any date, and quantity.
        """
        return self._values(states) if states.ndim == 3 else self._values(states[:, None])[:, 0]

    def jacobian(self, states: Array) -> Array:
        return self._slopes(states) if states.ndim == 3 else self._slopes(states[:, None])[:, 0]

    def expectation(self, mean: Loadings, cov: Array | None) -> "Nonlinear":
        """By a fixed set of normal points, which is exact for cubic functions."""
        if cov is None:
            raise SpecificationError("Only Gaussian dynamics can carry nonlinear pricing ahead.")
        offsets = _cubature(cov.shape[-1]) @ symmetric_root(cov).mT

        def averaged(function: Callable[[Array], Array], states: Array) -> Any:
            centre = mean.at(states)
            return (
                sum(function(centre + x[:, None]) for x in offsets.swapaxes(0, 1))
                / _CUBATURE_POINTS
            )

        return Nonlinear(
            lambda states: averaged(self.at, states),
            lambda states: averaged(self.jacobian, states) @ mean.slope[:, None],
        )

    def minus(self, other: StateFunction) -> "Nonlinear":
        return _Joined(np.subtract, self, other)

    def beside(self, other: StateFunction) -> "Nonlinear":
        return _Joined(_side_by_side, self, other)

    def after(self, other: Loadings) -> "Nonlinear":
        return _Joined(_side_by_side, other, self)

    def combine(self, weights: Array) -> "Nonlinear":
        return _Joined(lambda values: values @ weights.T, self)


class _Joined(Nonlinear):
    """`join` is linear in the parts' quantities, which lie along its arguments' last axis."""

    def __init__(self, join: Callable[..., Array], *parts: StateFunction) -> None:
        def jacobian(states: Array) -> Array:
            slopes = (part.jacobian(states).mT for part in parts)
            return join(
                *(np.broadcast_to(x, (len(x), states.shape[1], *x.shape[2:])) for x in slopes)
            ).mT

        super().__init__(lambda states: join(*(part.at(states) for part in parts)), jacobian)
        self._join, self._parts = join, parts

    def expectation(self, mean: Loadings, cov: Array | None) -> Nonlinear:
        return _Joined(self._join, *(part.expectation(mean, cov) for part in self._parts))


def _side_by_side(*values: Array) -> Array:
    return np.concatenate(values, axis=-1)


@cache
def _cubature(size: int) -> Array:
    """Opposite pairs of points whose covariance is exactly the identity."""
    half = np.random.default_rng(0).standard_normal((_CUBATURE_POINTS // 2, size))
    half = np.linalg.qr(half)[0] * np.sqrt(len(half))
    return np.vstack([half, -half])


def affine(function: StateFunction, output: str, remedy: str) -> Loadings:
    """`function`, for an output that has no meaning unless it is affine."""
    if not isinstance(function, Loadings):
        raise SpecificationError(
            f"{output} needs yields that are affine in the factors, and this model's are not: "
            f"{remedy}."
        )
    return function
