"""Ops for shocks that mix Gaussians: bond loadings, and the approximate mixture filter."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from atsm_bayes.backend.kernel_op import KernelOp
from atsm_bayes.families.lemke.kernels import filtering, likelihood, loadings
from atsm_bayes.support.checks import whole_number
from atsm_bayes.support.limits import check_mixture_cost
from atsm_bayes.support.types import Tensor

_SHOCKS = "transition(m,m), log_weights(b), means(b,m), covs(b,m,m)"
_SYSTEM = (
    f"y(n,p), obs_intercept(p), design(p,m), obs_var(p), {_SHOCKS}, start_mean(m), start_cov(m,m), "
    "degree[]"
)
_LOGLIK = KernelOp(
    likelihood.mixture_loglik, f"{_SYSTEM} -> loglik()", size="m", returns_gradient=True
)
_FILTER = KernelOp(
    filtering.mixture_filter,
    f"{_SYSTEM} -> mean(n,m), cov(n,m,m), log_density(n), probability(n,b)",
    size="m",
)
BOND_RECURSION = KernelOp(
    loadings.mixture_loadings,
    f"rate_intercept(), rate_loadings(m), {_SHOCKS}, periods[p] -> intercepts(p), loadings(p,m)",
    adjoint=loadings.mixture_loadings_adjoint,
)


def risk_neutral_mixture(
    risk_prices: Tensor, log_weights: Tensor, means: Tensor, covs: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The risk-neutral log weights and means of a shock u, and log E exp(-risk_prices' u).

    The log discount factor is -(delta + rate_loadings' x + risk_prices' u), so the short rate's
    intercept is delta less the last result. The covariances are the same under both measures.
    """
    exposure = (pt.as_tensor(covs) * risk_prices).sum(axis=-1)
    tilted = log_weights + ((exposure / 2 - means) * risk_prices).sum(axis=-1)
    largest = disconnected_grad(tilted.max())
    log_total = largest + pt.log(pt.exp(tilted - largest).sum())
    return tilted - log_total, means - exposure, log_total


def mixture_loadings(
    rate_intercept: Tensor,
    rate_loadings: Tensor,
    transition: Tensor,
    log_weights: Tensor,
    means: Tensor,
    covs: Tensor,
    periods: Tensor,
) -> tuple[Tensor, Tensor]:
    """Intercepts and loadings of the yields that mature in `periods` periods.

    The short rate is rate_intercept + rate_loadings' x, in decimals per period. Under the
    risk-neutral measure, x' = transition x + N(means[b], covs[b]) with probability
    exp(log_weights[b]). With `risk_neutral_mixture`, this is Lemke's (2005) proposition 3.1.
    """
    shocks = (transition, log_weights, means, covs)
    intercepts, slopes = BOND_RECURSION(rate_intercept, rate_loadings, *shocks, periods)
    return intercepts, slopes


def _within_limits(op: KernelOp, system: Sequence[Tensor], degree: int) -> Tensor:
    degree = whole_number("degree", degree)
    # No sample is so long, and the degree has to fit in a machine integer.
    node = op.make_node(*system, min(degree, 2**31))
    known = op.lengths([tensor.type.shape for tensor in node.inputs])
    components, dates, series, states = (known.get(dim, 1) for dim in "bnpm")
    check_mixture_cost(components, degree, dates, series, states)
    return node.outputs


def mixture_loglik(
    y: Tensor,
    obs_intercept: Tensor,
    design: Tensor,
    obs_var: Tensor,
    transition: Tensor,
    log_weights: Tensor,
    means: Tensor,
    covs: Tensor,
    start_mean: Tensor,
    start_cov: Tensor,
    *,
    degree: int = 1,
) -> Tensor:
    """The log-likelihood of `y` (dates by series) by AMF(degree), differentiable throughout, when

        y_t = obs_intercept + design x_t + N(0, diag(obs_var))
        x_t = transition x_{t-1} + N(means[b], covs[b]), with probability exp(log_weights[b])
        x_0 ~ N(start_mean, start_cov), on the date before the first

    The filter follows every path of components over the last `degree` dates, so it is exact when
    that is the number of dates. NaN in `y` is missing, and a zero in `obs_var` is an exactly
    observed series. The result is minus infinity if an innovation variance is not positive.
    """
    shocks = (transition, log_weights, means, covs)
    system = (y, obs_intercept, design, obs_var, *shocks, start_mean, start_cov)
    return _within_limits(_LOGLIK, system, degree)[0]


def mixture_filter(*system: Tensor, degree: int = 1) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """By date: the state's filtered mean and covariance, the log density of that date's data, and
    the filtered probability of each component.

    It takes the arguments of `mixture_loglik`, in order, and has no gradient.
    """
    mean, cov, log_density, probability = _within_limits(_FILTER, system, degree)
    return mean, cov, log_density, probability
