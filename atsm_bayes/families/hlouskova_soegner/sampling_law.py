"""What the finite-sample criterion matches, and how a diffusion says that it is distributed."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from atsm_bayes.backend.linalg.ops import invert
from atsm_bayes.families.hlouskova_soegner.moment_selection import Moment
from atsm_bayes.families.hlouskova_soegner.ops import Diffusion
from atsm_bayes.families.hlouskova_soegner.polynomial_moments import Centred
from atsm_bayes.families.hlouskova_soegner.sample_moments import (
    FactorSums,
    Persistence,
    second_moments,
)
from atsm_bayes.families.shared.moments.family import Block
from atsm_bayes.statespace.functions import Loadings
from atsm_bayes.support.types import Array, Tensor

KINDS = ("mean", "square", "cross", "lag")
# A square-root factor's sample mean is bent onto the positive numbers within this share of theta.
_BEND = 0.05


def complete_dates(moments: Sequence[Moment], yields: Array) -> np.ndarray:
    """Whether each date has every yield that the moments need."""
    used = sorted({column for moment in moments for column in moment.columns})
    return np.isfinite(yields[:, used]).all(axis=1)


def statistics(moments: Sequence[Moment], yields: Array) -> Array:
    """The moments over the complete dates, and then the yields' whole autocovariance matrix.

    A lag is the variance less half the squared change. That is the usual autocovariance but for
    the two end dates, whose sizes would otherwise swamp its small difference from the variance.
    """
    complete, yields = complete_dates(moments, yields), np.nan_to_num(yields)
    n, mean = complete.sum(), yields[complete].mean(axis=0)
    cov = (yields[complete] - mean).T @ (yields[complete] - mean) / n
    changes = np.diff(yields, axis=0)[complete[1:] & complete[:-1]]
    lag = cov - changes.T @ changes / len(changes) * (n - 1) / (2 * n)
    tables = {"mean": mean, "square": cov.diagonal(), "cross": cov, "lag": lag.diagonal()}
    used = np.isin(range(len(cov)), [column for moment in moments for column in moment.columns])
    sizes, axes = np.linalg.eigh(lag * np.outer(used, used))
    own = [tables[moment.kind][moment.columns] for moment in moments]
    return np.r_[own, ((axes * sizes.clip(0.0)) @ axes.T).ravel()]


def law(
    moments: Sequence[Moment],
    observed: Tensor,
    *,
    diffusion: Diffusion,
    factors: Centred,
    n_volatility: int,
    priced: Loadings,
    noise_var: Tensor,
    n: int,
    years: float,
    ridge: Tensor,
) -> list[Block]:
    """The means, and then the second moments given the means.

    A sample in which a square-root factor was high is more volatile throughout. So second moments
    are those of Gaussian factors whose shocks have the variance of that factor's sample mean, as
    the mean yields reveal it.
    """
    is_mean = np.array([moment.kind == "mean" for moment in moments])
    first, second = np.flatnonzero(is_mean), np.flatnonzero(~is_mean)
    i, j = np.array([(moment.columns[0], moment.columns[-1]) for moment in moments]).T
    persistence, cov = Persistence(factors.transition(years), n), factors.moments(2)
    (intercepts, loadings), blocks = priced, []
    if first.size:
        own, spread = loadings[i[first]], FactorSums(persistence, cov).mean_cov
        mean, signal = intercepts[i[first]] + own @ factors.mean, own @ spread @ own.T
        noise = noise_var[i[first]] / n + ridge[first]
        blocks.append(Block(first, mean, signal + np.eye(first.size) * noise))
        if m := n_volatility:
            seen = spread @ (own.T / noise)
            gain = invert(pt.specify_shape(np.eye(factors.d) + seen @ own, (factors.d,) * 2))[0]
            level = (factors.mean + gain @ (seen @ (observed[first] - mean)))[:m]
            level = (level + pt.sqrt(pt.sqr(level) + pt.sqr(_BEND * factors.mean[:m]))) / 2
            cov = Centred(diffusion, factors.mean[:m].set(level)).moments(2)
    if second.size:
        lagged = np.array([moment.kind == "lag" for moment in moments])[second]
        swing = observed[len(moments) :].reshape((pt.as_tensor(loadings).type.shape[0],) * 2)
        mean, cov = second_moments(
            persistence, cov, loadings, noise_var, (i[second], j[second]), lagged, swing
        )
        blocks.append(Block(second, mean, cov + np.eye(second.size) * ridge[second]))
    return blocks
