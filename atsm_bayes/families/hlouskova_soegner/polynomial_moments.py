"""Exact moments of an affine diffusion, and of yields that are affine in it.

The generator maps a polynomial to one of no higher degree, so on the monomials it is a matrix A
(Cuchiero, Keller-Ressel and Teichmann, 2012). Conditional moments are exp(t A) times the present
monomials, and stationary ones solve A moments = 0. Arrays must have static shapes.
"""

import copy
from functools import cache, cached_property
from itertools import combinations_with_replacement, product

import numpy as np
import pytensor.tensor as pt

from atsm_bayes.backend.linalg.ops import expm, invert
from atsm_bayes.families.hlouskova_soegner.ops import Diffusion
from atsm_bayes.support.types import Array, Indices, Tensor

type Monomial = tuple[int, ...]


@cache
def monomials(d: int, order: int) -> tuple[Monomial, ...]:
    """The products of factors by which the moments of a diffusion are ordered.

    Parameters
    ----------
    d
        The number of factors.
    order
        The highest degree.

    Returns
    -------
    tuple of tuple of int
        By degree, each product as the positions of its factors. The first is the constant.

    Examples
    --------
    >>> ab.ops.monomials(2, 2)
    ((), (0,), (1,), (0, 0), (0, 1), (1, 1))
    """
    degrees = (combinations_with_replacement(range(d), k) for k in range(order + 1))
    return tuple(monomial for degree in degrees for monomial in degree)


@cache
def positions(d: int, degree: int) -> Indices:
    """Where x_i x_j ... lies in the basis, as an array with `degree` axes."""
    place = {monomial: i for i, monomial in enumerate(monomials(d, degree))}
    cells = [place[tuple(sorted(cell))] for cell in product(range(d), repeat=degree)]
    return np.reshape(cells, (d,) * degree)


@cache
def _generator_terms(d: int, order: int) -> tuple[Indices, Indices, Array]:
    """For each term of A: its flat position, its place in [b beta; variance slopes], its weight."""
    basis, terms = monomials(d, order), []
    place = {monomial: i for i, monomial in enumerate(basis)}
    for row, monomial in enumerate(basis):
        for i, times in product(set(monomial), (1, 2)):
            if (power := monomial.count(i)) >= times:
                first = monomial.index(i)
                derivative = monomial[:first] + monomial[first + times :]
                weight = power if times == 1 else power * (power - 1) // 2
                for j, factor in enumerate(monomials(d, 1)):
                    cell = row * len(basis) + place[tuple(sorted(derivative + factor))]
                    terms.append((cell, ((times - 1) * d + i) * (d + 1) + j, weight))
    cells, sources, weights = np.array(terms).T
    return cells, sources, weights.astype(float)


def _dimension(diffusion: Diffusion) -> int:
    return int(pt.as_tensor(diffusion.beta).type.shape[0])


def generator_matrix(diffusion: Diffusion, order: int) -> Tensor:
    """A, whose row i is the generator applied to the i-th of `monomials(d, order)`."""
    d, (b, beta, variance, slopes) = _dimension(diffusion), map(pt.as_tensor, diffusion)
    n, (cells, sources, weights) = len(monomials(d, order)), _generator_terms(d, order)
    constants = pt.concatenate([b, variance])[:, None]
    coefficients = pt.concatenate([constants, pt.concatenate([beta, slopes])], axis=1).ravel()
    return pt.zeros(n * n)[cells].inc(weights * coefficients[sources]).reshape((n, n))


def conditional_moments(diffusion: Diffusion, years: Tensor, order: int) -> Tensor:
    """The exact conditional moments of an affine diffusion.

    Parameters
    ----------
    diffusion
        Its arrays must have static shapes.
    years
        The horizon, a scalar.
    order
        The highest degree.

    Returns
    -------
    tensor
        The square matrix that takes today's `monomials` to their expectations at the horizon.
    """
    return expm(years * generator_matrix(diffusion, order))


def stationary_moments(diffusion: Diffusion, order: int) -> Tensor:
    """The exact unconditional moments of an affine diffusion, about zero.

    Parameters
    ----------
    diffusion
        It must be stationary, and its arrays must have static shapes.
    order
        The highest degree.

    Returns
    -------
    tensor
        A vector with the expectation of each of `monomials`.
    """
    d, generator = _dimension(diffusion), generator_matrix(diffusion, order)
    moments = pt.ones(1, dtype="float64")
    for degree in range(1, order + 1):
        low, high = len(monomials(d, degree - 1)), len(monomials(d, degree))
        own = invert(pt.specify_shape(generator[low:high, low:high], (high - low,) * 2))[0]
        moments = pt.concatenate([moments, -own @ (generator[low:high, :low] @ moments)])
    return moments


class Centred:
    """A stationary diffusion less its mean. Working about the mean avoids cancellation."""

    def __init__(self, diffusion: Diffusion, mean: Tensor) -> None:
        self.d, self.mean = _dimension(diffusion), mean
        self._diffusion = diffusion.about(mean)._replace(b=np.zeros(self.d))

    def moments(self, degree: int) -> Tensor:
        """The central moments of this degree, as an array with that many axes."""
        return stationary_moments(self._diffusion, degree)[positions(self.d, degree)]

    def transition(self, years: float) -> Tensor:
        return expm(years * pt.as_tensor(self._diffusion.beta))

    def pair_ahead(self, years: float) -> Tensor:
        """(d, d, monomial): the expected product of two factors, as a polynomial of degree two."""
        return conditional_moments(self._diffusion, years, 2)[positions(self.d, 2)]

    def step(self, years: float, m: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The uncentred state's conditional mean (intercept, transition) and covariance (a
        constant, and its slopes in the first m factors)."""
        transition, pairs = self.transition(years), self.pair_ahead(years)
        slopes = pairs[..., 1 : 1 + m]
        cov = pairs[..., 0] - (slopes * self.mean[:m]).sum(axis=-1) if m else pairs[..., 0]
        return self.mean - transition @ self.mean, transition, cov, slopes.transpose(2, 0, 1)


class YieldMoments:
    """Unconditional moments of yields about zero, from `ops.yield_moments`.

    Each is a tensor in powers of the yields' units, with one element a yield unless it says
    otherwise. A lag is the `years` between observations.

    Attributes
    ----------
    mean : tensor
        E y.
    """

    def __init__(
        self,
        factors: Centred,
        intercepts: Tensor,
        loadings: Tensor,
        noise_var: Tensor,
        years: float,
        noise_kurtosis: Tensor = 3.0,
    ) -> None:
        self._factors, self._loadings, self._years = factors, pt.as_tensor(loadings), years
        self._n, self._kurtosis = self._loadings.type.shape[0], noise_kurtosis
        self._noise = noise_var * np.ones(self._n)
        #: E y
        self.mean = intercepts + self._loadings @ factors.mean

    def about_mean(self) -> "YieldMoments":
        """Take the moments about the mean.

        Returns
        -------
        YieldMoments
            Those of y - E y, so that `square` is the variance and `lag` the autocovariance.
        """
        centred = copy.copy(self)
        centred.mean = pt.zeros(self._n)
        return centred

    @cached_property
    def _pairs(self) -> Tensor:
        outer = self._loadings[:, :, None] * self._loadings[:, None, :]
        return outer.reshape((self._n, self._factors.d**2))

    def _central(self, left: Tensor, right: Tensor, degree: int) -> Tensor:
        """Row by row, the expected product of two homogeneous polynomials in the factors."""
        shape = (left.type.shape[1], right.type.shape[1])
        return ((left @ self._factors.moments(degree).reshape(shape)) * right).sum(axis=1)

    @cached_property
    def _signal_var(self) -> Tensor:
        return self._central(self._loadings, self._loadings, 2)

    @cached_property
    def _expected_loadings(self) -> Tensor:
        return self._loadings @ self._factors.transition(self._years)

    @property
    def square(self) -> Tensor:
        """The second moment, E y^2."""
        return pt.sqr(self.mean) + self._signal_var + self._noise

    @property
    def cross(self) -> Tensor:
        """The matrix of second moments, E y y', with a row and a column for each yield."""
        signal = self._loadings @ self._factors.moments(2) @ self._loadings.T
        return self.mean[:, None] * self.mean + signal + np.eye(self._n) * self._noise

    @property
    def cube(self) -> Tensor:
        """The third moment, E y^3."""
        third = self._central(self._pairs, self._loadings, 3)
        return self.mean * (3 * self.square - 2 * pt.sqr(self.mean)) + third

    @property
    def fourth(self) -> Tensor:
        """The fourth moment, E y^4."""
        central = self._central(self._pairs, self._pairs, 4)
        central += self._noise * (6 * self._signal_var + self._kurtosis * self._noise)
        mean = self.mean
        return central + mean * (4 * self.cube + mean * (3 * pt.sqr(mean) - 6 * self.square))

    @property
    def lag(self) -> Tensor:
        """The mean product with the yield's own lag, E y_t y_{t-1}."""
        return pt.sqr(self.mean) + self._central(self._expected_loadings, self._loadings, 2)

    @property
    def square_lag(self) -> Tensor:
        """The same for squares, E y_t^2 y_{t-1}^2."""
        d, mean = self._factors.d, self.mean[:, None]
        # E[y_t^2 | X_{t-1}], less its mean, as a polynomial with its terms apart by degree.
        ahead = self._pairs @ self._factors.pair_ahead(self._years).reshape((d * d, -1))
        linear = pt.specify_shape(ahead[:, 1 : d + 1], (self._n, d))
        linear += 2 * mean * self._expected_loadings
        moved = self._expected_loadings
        quadratic = (moved[:, :, None] * moved[:, None, :]).reshape((self._n, d * d))
        constant = ahead[:, 0] - self._signal_var
        before = 2 * mean * self._loadings
        covariance = constant * self._signal_var + self._central(linear, before, 2)
        covariance += self._central(linear, self._pairs, 3) + self._central(quadratic, before, 3)
        return pt.sqr(self.square) + covariance + self._central(quadratic, self._pairs, 4)


def yield_moments(
    diffusion: Diffusion,
    intercepts: Tensor,
    loadings: Tensor,
    noise_var: Tensor,
    years: float,
    noise_kurtosis: Tensor = 3.0,
) -> YieldMoments:
    """The exact unconditional moments of y = intercepts + loadings X + noise.

    Parameters
    ----------
    diffusion
        Of the d factors X, under the physical measure.
    intercepts, loadings
        Of the p yields, (p,) and (p, d), as from `riccati_loadings`.
    noise_var
        One variance, or one for each yield. The noise is symmetric, and independent across yields
        and dates.
    years
        The time from one observation to the next.
    noise_kurtosis
        Three for normal noise.

    Returns
    -------
    YieldMoments
        Up to the fourth order, in powers of the yields' units.
    """
    factors = Centred(diffusion, stationary_moments(diffusion, 1)[1:])
    return YieldMoments(factors, intercepts, loadings, noise_var, years, noise_kurtosis)
