"""One affine quantity's means and variances at later dates, all from the bond recursion."""

import numpy as np

from atsm_bayes.backend.stacks import call, length, times
from atsm_bayes.statespace.functions import Loadings
from atsm_bayes.statespace.ops import BOND_RECURSION
from atsm_bayes.support.types import Array, Indices


def averages(rate: Loadings, mean: Loadings, stops: Indices, cov: Array | None = None) -> Loadings:
    """Its expected average over the first so many dates, if the next state has this `mean`.

    With `cov`, the shocks' covariance times `per_period`, these are yields.
    """
    cov = np.zeros((length(mean.slope),) * 2) if cov is None else cov
    own = rate.intercept[..., 0], rate.slope[..., 0, :]
    return Loadings(*call(BOND_RECURSION, *own, *mean, cov, stops))


def over_windows(
    rate: Loadings, mean: Loadings, starts: Indices, stops: Indices, cov: Array | None = None
) -> Loadings:
    """As `averages`, over range(start, stop) for each pair."""
    intercept, slope = averages(rate, mean, np.concatenate([stops, starts.clip(1)]), cov)
    n, late, early = len(stops), stops / (stops - starts), starts / (stops - starts)
    return Loadings(
        late * intercept[..., :n] - early * intercept[..., n:],
        late[:, None] * slope[..., :n, :] - early[:, None] * slope[..., n:, :],
    )


def at_horizons(
    rate: Loadings, mean: Loadings, horizons: Indices, cov: Array | None = None
) -> Loadings:
    """Its expectation so many dates ahead. With `cov`, these are forward rates."""
    return over_windows(rate, mean, horizons, horizons + 1, cov)


def variances_ahead(rate: Loadings, mean: Loadings, shock_cov: Array, horizons: Indices) -> Array:
    """Its variance so many dates ahead: the sum over j of b_j' cov b_j, with b_j = transition'^j b.

    The recursion's own slopes are b_j - b, if it is given the loadings transition' b - b.
    """
    loadings = rate.slope[..., 0, :]
    exposure = times(shock_cov, loadings)
    change = (rate.slope @ mean.slope)[..., 0, :] - loadings
    first = (exposure * loadings).sum(axis=-1)
    arguments = first, change, 2 * exposure, mean.slope, -2 * shock_cov, horizons.clip(1)
    return horizons * call(BOND_RECURSION, *arguments)[0]
