"""What the two ways of computing the likelihood fill in."""

from typing import NamedTuple

from atsm_bayes.support.types import Array


class Gradient(NamedTuple):
    """In each argument of `kalman_loglik`. All but `y`, which has dates last, start at zero."""

    y: Array
    obs_intercept: Array
    design: Array
    obs_var: Array
    state_intercept: Array
    transition: Array
    state_cov: Array
    initial_mean: Array
    initial_cov: Array
