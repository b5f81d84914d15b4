"""Ops of affine diffusions: bond loadings, matrix exponentials and the Kalman quasi-likelihood."""

from typing import NamedTuple

from atsm_bayes.backend.kernel_op import KernelOp
from atsm_bayes.backend.linalg import exponential
from atsm_bayes.families.hlouskova_soegner.kernels import quasi_kalman, riccati
from atsm_bayes.support.types import Tensor

RICCATI = KernelOp(
    riccati.riccati_loadings,
    "rate_intercept(), rate_loadings(d), b(d), beta(d,d), variance(d), variance_slopes(d,d), "
    "years(p) -> intercepts(p), loadings(p,d)",
    size="d",
    adjoint=riccati.riccati_loadings_adjoint,
)
_QUASI_LOGLIK = KernelOp(
    quasi_kalman.quasi_loglik,
    "y(n,p), obs_intercept(p), design(p,d), obs_var(p), intercept(d), transition(d,d), cov(d,d), "
    "cov_slopes(m,d,d), initial_mean(d), initial_cov(d,d) -> loglik()",
    size="d",
    returns_gradient=True,
)
#: The largest real part among a matrix's roots.
abscissa = KernelOp(
    exponential.abscissa, "matrix(n,n) -> abscissa()", adjoint=exponential.abscissa_adjoint
)


class Diffusion(NamedTuple):
    """dX = (b + beta X) dt + sqrt(variance + variance_slopes X) dW, with independent shocks."""

    b: Tensor
    beta: Tensor
    variance: Tensor
    variance_slopes: Tensor

    def about(self, centre: Tensor) -> "Diffusion":
        """The diffusion of X - centre."""
        b, variance = self.b + self.beta @ centre, self.variance + self.variance_slopes @ centre
        return self._replace(b=b, variance=variance)


def riccati_loadings(
    rate_intercept: Tensor, rate_loadings: Tensor, diffusion: Diffusion, years: Tensor
) -> tuple[Tensor, Tensor]:
    """Intercepts and loadings of the yields that mature in `years`. NaN where a price is infinite.

    The short rate is rate_intercept + rate_loadings' X, and `diffusion` is risk-neutral. Rates are
    decimals. For percent, divide the diffusion's variance and its slopes by 100.
    """
    intercepts, loadings = RICCATI(rate_intercept, rate_loadings, *diffusion, years)
    return intercepts, loadings


def quasi_loglik(y: Tensor, *system: Tensor) -> Tensor:
    """As `kalman_loglik`, with one more argument after the shocks' covariance: its (m, d, d) slopes
    in the first m states. Every `obs_var` must be positive."""
    return _QUASI_LOGLIK(y, *system)
