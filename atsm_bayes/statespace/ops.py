"""Ops of the Gaussian model: bond loadings, and the Kalman filter with its smoothers."""

from typing import Literal

from atsm_bayes.backend.kernel_op import KernelOp
from atsm_bayes.errors import unknown_name
from atsm_bayes.statespace import bond_recursion as loadings
from atsm_bayes.statespace.kalman import gains, likelihood, smoother
from atsm_bayes.support.types import Tensor

Form = Literal["auto", "standard", "square-root"]
_FORMS = {"auto": gains.AUTO, "standard": gains.STANDARD, "square-root": gains.SQUARE_ROOT}

_SYSTEM = (
    "y(n,p), obs_intercept(p), design(p,m), obs_var(p), state_intercept(m), transition(m,m), "
    "state_cov(m,m), initial_mean(m), initial_cov(m,m)"
)
_LOGLIK = KernelOp(
    likelihood.kalman_loglik, f"{_SYSTEM}, form[] -> loglik()", size="m", returns_gradient=True
)
_FILTER = KernelOp(
    smoother.kalman_filter, f"{_SYSTEM}, form[] -> mean(n,m), cov(n,m,m), log_density(n)", size="m"
)
_SMOOTHER = KernelOp(
    smoother.kalman_smoother, f"{_SYSTEM}, form[] -> mean(n,m), cov(n,m,m)", size="m"
)
_SIMULATION_SMOOTHER = KernelOp(
    smoother.simulation_smoother,
    f"{_SYSTEM}, state_noise(n,m), obs_noise(n,p), form[] -> path(n,m)",
    size="m",
)
BOND_RECURSION = KernelOp(
    loadings.gaussian_loadings,
    "rate_intercept(), rate_loadings(m), drift(m), transition(m,m), cov(m,m), periods[p]"
    " -> intercepts(p), loadings(p,m)",
    size="m",
    adjoint=loadings.gaussian_loadings_adjoint,
)


def _form_code(form: Form) -> int:
    if form not in _FORMS:
        raise unknown_name("form of the filter", form, _FORMS)
    return _FORMS[form]


def gaussian_loadings(
    rate_intercept: Tensor,
    rate_loadings: Tensor,
    drift: Tensor,
    transition: Tensor,
    cov: Tensor,
    periods: Tensor,
) -> tuple[Tensor, Tensor]:
    """Intercepts and loadings of the yields that mature in `periods` periods.

    The short rate is rate_intercept + rate_loadings' x, and under the risk-neutral measure
    x' = drift + transition x + N(0, cov). Rates are per-period decimals. For percent a year,
    multiply `cov` by the period's length in months over 1200.
    """
    intercepts, slopes = BOND_RECURSION(
        rate_intercept, rate_loadings, drift, transition, cov, periods
    )
    return intercepts, slopes


def kalman_loglik(
    y: Tensor,
    obs_intercept: Tensor,
    design: Tensor,
    obs_var: Tensor,
    state_intercept: Tensor,
    transition: Tensor,
    state_cov: Tensor,
    initial_mean: Tensor,
    initial_cov: Tensor,
    *,
    form: Form = "auto",
) -> Tensor:
    """The log-likelihood of `y` (dates by series), differentiable in every argument, when

        y_t     = obs_intercept + design x_t + N(0, diag(obs_var))
        x_{t+1} = state_intercept + transition x_t + N(0, state_cov)
        x_1     ~ N(initial_mean, initial_cov)

    NaN in `y` is missing, and a zero in `obs_var` is an exactly observed series. The result is
    minus infinity if an innovation variance is not positive. The `form` "auto" is the fastest that
    keeps its digits: the series collapsed onto the state, then "standard", then "square-root".
    """
    system = (obs_intercept, design, obs_var, state_intercept, transition, state_cov)
    return _LOGLIK(y, *system, initial_mean, initial_cov, _form_code(form))


def kalman_filter(*system: Tensor, form: Form = "auto") -> tuple[Tensor, Tensor, Tensor]:
    """By date: the state's filtered mean and covariance, and the log density of that date's data.

    It takes the arguments of `kalman_loglik`, in order, and has no gradient.
    """
    mean, cov, log_density = _FILTER(*system, _form_code(form))
    return mean, cov, log_density


def kalman_smoother(*system: Tensor, form: Form = "auto") -> tuple[Tensor, Tensor]:
    """By date: the state's mean and covariance given all the data. Called as `kalman_filter` is."""
    mean, cov = _SMOOTHER(*system, _form_code(form))
    return mean, cov


def simulation_smoother(
    *system: Tensor, state_noise: Tensor, obs_noise: Tensor, form: Form = "auto"
) -> Tensor:
    """One joint draw of the state's whole path given the data. Called as `kalman_filter` is.

    The noise is standard normal, shaped like the path and like `y`.
    """
    return _SIMULATION_SMOOTHER(*system, state_noise, obs_noise, _form_code(form))
