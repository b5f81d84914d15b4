"""Reduced forms: recursive systems of regressions, which least squares estimates block by block.

A table's first columns follow a vector autoregression, and its others depend on those. Regressors
are drawn from a wide table: a constant, the table itself, and then each lag of the first columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from atsm_bayes.backend.linalg.stable import spectral_radius
from atsm_bayes.errors import DataError
from atsm_bayes.statespace.normals import symmetric_root
from atsm_bayes.support.types import Array, Indices


class Block(NamedTuple):
    """Equations with the same regressors and dates."""

    responses: Indices  # columns of the table
    regressors: Indices  # columns of the wide table
    dates: Indices
    independent: bool = False  # whether the errors' covariance is diagonal


class Regression(NamedTuple):
    """A block's sufficient statistics. The arrays may have leading axes, for many samples."""

    coefficients: Array  # (response, regressor)
    root: Array  # lower triangular, with root @ root.T = X'X
    cov: Array  # the residuals' mean outer product

    @property
    def regressor_means(self) -> Array:
        """Where the first regressor is a constant. Then root[1:, 1:] is their scatter's root."""
        return self.root[:, 0] / self.root[0, 0]

    def moved_to(self, coefficients: Array, n_dates: int) -> "Regression":
        """With other coefficients, and the residuals that they leave."""
        shift = (coefficients - self.coefficients) @ self.root
        return Regression(coefficients, self.root, self.cov + shift @ shift.T / n_dates)


type Regressions = Sequence[Regression]


@dataclass(frozen=True, eq=False)
class System:
    """The blocks of the autoregression come first, each using only earlier blocks' responses."""

    table: Array
    n_dynamic: int
    lags: int
    blocks: Sequence[Block]

    @property
    def dynamic_blocks(self) -> list[Block]:
        return [block for block in self.blocks if block.responses[0] < self.n_dynamic]

    def widened(self, tables: Array) -> Array:
        """Dates before the first repeat it."""
        dates = np.arange(tables.shape[-2])
        past = (tables[..., (dates - lag).clip(0), : self.n_dynamic] for lag in self._each_lag)
        return np.concatenate([np.ones((*tables.shape[:-1], 1)), tables, *past], axis=-1)

    @property
    def _each_lag(self) -> range:
        return range(1, self.lags + 1)

    def fit(self, tables: Array, blocks: Sequence[Block] | None = None) -> list[Regression]:
        """Least squares, on one table or a stack of them."""
        wide, found = self.widened(tables), []
        for block in self.blocks if blocks is None else blocks:
            rows = wide[..., block.dates, :]
            x, y = rows[..., block.regressors], rows[..., 1 + block.responses]
            gram = x.mT @ x
            root, coefficients = np.linalg.cholesky(gram), np.linalg.solve(gram, x.mT @ y)
            residuals = y - x @ coefficients
            cov = residuals.mT @ residuals / len(block.dates)
            if block.independent:
                cov = cov * np.eye(len(block.responses))
            found.append(Regression(coefficients.mT, root, cov))
        return found

    def fit_own(self) -> list[Regression]:
        """Least squares on the data, or an error if the series are collinear."""
        try:
            found = self.fit(self.table)
        except np.linalg.LinAlgError:
            found = []
        if not found or any(is_singular(regression.root) for regression in found):
            raise collinear()
        return found

    def autoregression(self, regressions: Regressions) -> tuple[Array, Array, Array]:
        """The intercept, the coefficients of each lag side by side, and a root of the shocks."""
        n, first_lag = self.n_dynamic, 1 + self.table.shape[1]
        wide, root = np.zeros((n, first_lag + n * self.lags)), np.zeros((n, n))
        for block, regression in zip(self.dynamic_blocks, regressions, strict=False):
            wide[np.ix_(block.responses, block.regressors)] = regression.coefficients
            root[np.ix_(block.responses, block.responses)] = np.linalg.cholesky(regression.cov)
        solved = np.linalg.inv(np.eye(n) - wide[:, 1 : 1 + n])
        return solved @ wide[:, 0], solved @ wide[:, first_lag:], solved @ root

    def largest_root(self, regressions: Regressions) -> float:
        return float(spectral_radius(companion(self.autoregression(regressions)[1])))

    def simulate(self, regressions: Regressions, noise: Array) -> Array:
        """A table for each in a stack of standard normal ones, from the data's own first dates.

        Columns of blocks beyond the end of `regressions` are left at zero.
        """
        n, (intercept, slopes, root) = self.n_dynamic, self.autoregression(regressions)
        path = intercept + noise[..., :n] @ root.T
        path[:, : self.lags] = self.table[: self.lags, :n]
        oldest_first = slopes.reshape(n, self.lags, n)[:, ::-1].reshape(n, -1).T.copy()
        for date in range(self.lags, len(self.table)):
            path[:, date] += path[:, date - self.lags : date].reshape(len(path), -1) @ oldest_first
        tables = np.zeros((len(noise), *self.table.shape))
        tables[..., :n] = path
        static = list(zip(self.blocks, regressions, strict=False))[len(self.dynamic_blocks) :]
        wide = self.widened(tables) if static else tables
        for block, regression in static:
            errors = noise[..., block.responses] @ symmetric_root(regression.cov).T
            tables[..., block.responses] = (
                wide[..., block.regressors] @ regression.coefficients.T + errors
            )
        return tables


def companion(slopes: Array) -> Array:
    """The transition of the stacked lags, from their coefficients side by side."""
    rows, columns = slopes.shape
    return np.vstack([slopes, np.eye(columns - rows, columns)])


def is_singular(root: Array) -> bool:
    """Whether a Cholesky factor has a variable that the earlier ones explain up to rounding."""
    return not (root.diagonal() > 3e-7 * np.linalg.norm(root, axis=1)).all()


def collinear() -> DataError:
    return DataError(
        "Some of the yields or macro series are exact combinations of the others, so their "
        "regressions are singular: drop the redundant series, or use fewer factors."
    )
