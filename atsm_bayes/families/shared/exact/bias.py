"""Bauer, Rudebusch and Wu's correction of an autoregression's small-sample bias.

Least squares understates persistence. Indirect inference finds the coefficients under which its
mean, over simulated samples like the data, is the estimate at hand.
"""

from collections.abc import Sequence

import numpy as np

from atsm_bayes.families.shared.exact.regressions import Regression, Regressions, System
from atsm_bayes.support.types import Array

#: A correction stops short of a unit root at this modulus.
LARGEST_ROOT = 0.9995
_BATCHES, _BATCH_SIZE, _ROUNDS = 10, 100, 6


def estimate_bias(
    system: System, regressions: Regressions, rng: np.random.Generator
) -> list[Array]:
    """What to take from the coefficients of each block of the autoregression."""
    blocks = system.dynamic_blocks
    observed, seeds = regressions[: len(blocks)], rng.integers(2**63, size=_BATCHES)
    bias = [np.zeros_like(regression.coefficients) for regression in observed]
    for _ in range(_ROUNDS):
        truth = corrected(system, observed, bias)
        bias = [-regression.coefficients for regression in truth]
        # Every round reuses the same shocks, so the iteration has a fixed point.
        for generator in map(np.random.default_rng, seeds):
            noise = generator.standard_normal((_BATCH_SIZE, len(system.table), system.n_dynamic))
            for total, found in zip(
                bias, system.fit(system.simulate(truth, noise), blocks), strict=True
            ):
                total += found.coefficients.mean(axis=0) / _BATCHES
    return bias


def corrected(system: System, regressions: Regressions, bias: Sequence[Array]) -> list[Regression]:
    """With as much of the bias removed as leaves the dynamics stationary, as in Kilian (1998).

    If least squares is not stationary itself, its roots are scaled back.
    """
    own = [regression.coefficients for regression in regressions[: len(bias)]]
    if (root := system.largest_root(regressions)) > LARGEST_ROOT:
        first_lag = 1 + system.table.shape[1]
        lags = [1 + (block.regressors - first_lag) // system.n_dynamic for block in system.blocks]
        shrunk = [
            x * (LARGEST_ROOT / root) ** lag.clip(0) for x, lag in zip(own, lags, strict=False)
        ]
        return _with_slopes(system, regressions, shrunk)

    def removing(share: float) -> list[Regression]:
        slopes = [x - share * part for x, part in zip(own, bias, strict=True)]
        return _with_slopes(system, regressions, slopes)

    low, high = 0.0, 1.0
    if system.largest_root(whole := removing(high)) <= LARGEST_ROOT:
        return whole
    for _ in range(12):
        middle = (low + high) / 2
        stable = system.largest_root(removing(middle)) <= LARGEST_ROOT
        low, high = (middle, high) if stable else (low, middle)
    return removing(low)


def _with_slopes(
    system: System, regressions: Regressions, slopes: Sequence[Array]
) -> list[Regression]:
    """Intercepts are chosen to make the sample mean the long-run mean."""
    changed, mean = list(regressions), np.zeros((1, system.table.shape[1]))
    for block, own in zip(system.dynamic_blocks, regressions, strict=False):
        if block.regressors[0] == 0:
            mean[0, block.responses] = own.coefficients @ own.regressor_means
    wide = system.widened(mean)[0]
    for number, (block, coefficients) in enumerate(zip(system.blocks, slopes, strict=False)):
        gap = mean[0, block.responses] - coefficients @ wide[block.regressors]
        coefficients = coefficients + np.outer(gap, block.regressors == 0)
        changed[number] = regressions[number].moved_to(coefficients, len(block.dates))
    return changed
