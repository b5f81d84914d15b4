"""The data and the model, as the kernels pass them among themselves."""

from typing import NamedTuple

from atsm_bayes.support.types import Array


class System(NamedTuple):
    """The arrays that `kalman_loglik` takes or, as `bar`, the gradient in each.

    In a gradient, `y` has dates last and the others start at zero.
    """

    y: Array
    obs_intercept: Array
    design: Array
    obs_var: Array
    state_intercept: Array
    transition: Array
    state_cov: Array
    initial_mean: Array
    initial_cov: Array
