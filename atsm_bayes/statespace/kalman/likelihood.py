"""The log-likelihood and its gradient, by the fastest form that keeps their digits."""

import numpy as np

from atsm_bayes.backend.jit import Size, count, kernel
from atsm_bayes.statespace.kalman.collapsed import collapsed_loglik
from atsm_bayes.statespace.kalman.gains import AUTO
from atsm_bayes.statespace.kalman.sequential import sequential_loglik
from atsm_bayes.statespace.kalman.system import System
from atsm_bayes.support.types import Array


@kernel
def kalman_loglik(
    size: Size,
    y: Array,
    obs_intercept: Array,
    design: Array,
    obs_var: Array,
    state_intercept: Array,
    transition: Array,
    state_cov: Array,
    initial_mean: Array,
    initial_cov: Array,
    form: int,
) -> tuple[float, Array, Array, Array, Array, Array, Array, Array, Array, Array]:
    """The log-likelihood and its gradient in each array. Failure gives minus infinity."""
    n, p = y.shape
    m = count(size)
    observation_bar = np.empty((p, n)), np.zeros(p), np.zeros((p, m)), np.zeros(p)
    state_bar = np.zeros(m), np.zeros((m, m)), np.zeros((m, m)), np.zeros(m), np.zeros((m, m))
    bar = System(*observation_bar, *state_bar)
    system = System(
        y, obs_intercept, design, obs_var, state_intercept, transition, state_cov,
        initial_mean, initial_cov,
    )  # fmt: skip
    loglik, done = 0.0, n == 0
    if form == AUTO and not done:
        loglik, done = collapsed_loglik(size, system, bar)
    if not done:
        loglik = sequential_loglik(size, system, form, bar)
    return (-np.inf if np.isnan(loglik) else loglik, bar.y.T, *observation_bar[1:], *state_bar)
