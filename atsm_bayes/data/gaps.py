"""Complete tables from ones with gaps, and their principal components, for rough estimates."""

import numpy as np
import pandas as pd

from atsm_bayes.support.types import Array


def fill_gaps(table: Array) -> Array:
    """Each column interpolated over dates, and held flat beyond its first and last values."""
    return pd.DataFrame(table).interpolate(limit_direction="both").to_numpy(dtype=float, copy=True)


def fill_yields(yields: Array) -> Array:
    """A complete panel: a missing yield keeps its usual gap to the other yields of its date."""
    filled = np.where(np.isnan(yields), np.nanmean(yields, axis=0), yields)
    present = ~np.isnan(yields)
    if present.all():
        return filled
    usual = filled.mean(axis=0)
    for _ in range(10):
        with np.errstate(invalid="ignore"):
            level = np.nansum(yields - usual, axis=1) / present.sum(axis=1)
        level = fill_gaps(level[:, None])
        usual = np.nanmean(yields - level, axis=0)
    # Deviations from the usual curve are smooth across maturities, so neighbours lend theirs.
    deviations = fill_gaps((yields - level - usual).T).T
    return np.where(present, yields, level + usual + fill_gaps(deviations))


def principal_weights(yields: Array, count: int) -> Array:
    """Orthonormal rows: the leading principal components, each positive at the longest yield."""
    vectors = np.linalg.svd(yields - yields.mean(axis=0), full_matrices=False)[2][:count]
    return vectors * np.where(vectors[:, -1:] < 0, -1.0, 1.0)
