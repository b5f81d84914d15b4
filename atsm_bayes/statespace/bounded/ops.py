"""Ops over the kernels of bounded rates."""

from atsm_bayes.backend.kernel_op import KernelOp
from atsm_bayes.statespace.bounded import curve, likelihood

CURVE = "intercept(p), design(p,m), weights(p,g), gap_intercept(g), gap_design(g,m), gap_sd(g)"

RATES = KernelOp(
    curve.bounded_rates,
    f"states(n,m), {CURVE} -> rates(n,p), jacobian(n,p,m)",
    size="m",
    adjoint=curve.bounded_rates_adjoint,
)
LOGLIK = KernelOp(
    likelihood.extended_loglik,
    f"y(n,p), known(n), {CURVE}, gap_per_known(g), obs_var(p), state_intercept(m), "
    "transition(m,m), state_cov(m,m), initial_mean(m), initial_cov(m,m), iterations[] -> loglik()",
    size="m",
    returns_gradient=True,
)
