"""The forecasts that a model must beat. Each maps a sample to (path, horizon, maturity)."""

from collections.abc import Sequence

import numpy as np

from atsm_bayes.data.gaps import fill_yields
from atsm_bayes.support.types import Array

# Diebold and Li's decay, a month: curvature loads most at 30 months.
_DECAY = 0.0609


def random_walk(
    yields: Array, maturities: Array, horizons: Sequence[int], paths: int, rng: np.random.Generator
) -> Array:
    """No change, with normal errors as large as the sample's changes over the same horizon."""
    filled = fill_yields(yields)
    spans = (min(horizon, len(filled) - 1) for horizon in horizons)
    spread = np.array([np.sqrt(np.mean((filled[s:] - filled[:-s]) ** 2, axis=0)) for s in spans])
    return filled[-1] + spread * rng.standard_normal((paths, *spread.shape))


def nelson_siegel(
    yields: Array, maturities: Array, horizons: Sequence[int], paths: int, rng: np.random.Generator
) -> Array:
    """Diebold and Li (2006): three factors by least squares, each an AR(1), shocks correlated."""
    scaled = _DECAY * maturities
    slope = -np.expm1(-scaled) / scaled
    shapes = [np.ones_like(slope), slope, slope - np.exp(-scaled)]
    loadings = np.column_stack(shapes[: len(maturities)])
    filled = fill_yields(yields)
    factors = np.linalg.lstsq(loadings, filled.T)[0].T
    error_sd = np.sqrt(np.mean((filled - factors @ loadings.T) ** 2, axis=0))
    before, after = factors[:-1], factors[1:]
    persistence = ((before - before.mean(axis=0)) * after).sum(axis=0) / (
        before.var(axis=0) * len(before)
    )
    intercept = after.mean(axis=0) - persistence * before.mean(axis=0)
    shocks = after - intercept - persistence * before
    root = np.linalg.qr(shocks, mode="r") / np.sqrt(len(shocks))
    state, states = factors[-1], {}
    for step in range(1, max(horizons) + 1):
        state = states[step] = (
            intercept + persistence * state + rng.standard_normal((paths, len(root))) @ root
        )
    curves = np.stack([states[horizon] for horizon in horizons], axis=1) @ loadings.T
    return curves + error_sd * rng.standard_normal(curves.shape)


BASELINE = "random walk"
RIVALS = {BASELINE: random_walk, "Nelson-Siegel": nelson_siegel}
