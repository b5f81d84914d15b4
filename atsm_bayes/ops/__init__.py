"""PyTensor ops over the compiled kernels, for use in any PyMC model."""

from atsm_bayes.ops.gaussian import (
    gaussian_loadings,
    kalman_filter,
    kalman_loglik,
    kalman_smoother,
    simulation_smoother,
)
from atsm_bayes.ops.linalg import stable_matrix, stationary_cov
from atsm_bayes.ops.mixture import mixture_filter, mixture_loadings, mixture_loglik

__all__ = [
    "gaussian_loadings",
    "kalman_filter",
    "kalman_loglik",
    "kalman_smoother",
    "mixture_filter",
    "mixture_loadings",
    "mixture_loglik",
    "simulation_smoother",
    "stable_matrix",
    "stationary_cov",
]
