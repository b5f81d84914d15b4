from functools import cache

import numpy as np
import pytest
from scipy import stats

import atsm_bayes as ab
from tests.helpers.support import quietly, us_panel


@cache
def estimate(method="ml", end=None, **restrictions):
    with quietly():
        model = ab.model("vasicek", restrictions=restrictions)
        return model.estimate(us_panel().select(end=end), method, starts=2)


def test_near_the_estimate_it_agrees_with_the_square_of_a_t_statistic():
    value, se = estimate().summary().loc["kappa_Q[X1]", ["estimate", "se"]]
    test = estimate().likelihood_ratio_test(estimate(kappa_Q=value + se))
    np.testing.assert_allclose(test, [1, 1, 2 * stats.norm.sf(1)], rtol=0.05)


@pytest.mark.slow
def test_fits_that_cannot_be_compared_are_refused():
    full, restricted = estimate(), estimate(kappa_Q=0.2)
    with pytest.raises(ab.AtsmError, match="call the test on the larger"):
        restricted.likelihood_ratio_test(full)
    with pytest.raises(ab.AtsmError, match="restricted model's Fit"):
        full.likelihood_ratio_test({"kappa_Q": 0.2})
    with pytest.raises(ab.AtsmError, match="different observations"):
        estimate(end=us_panel().dates[-5]).likelihood_ratio_test(restricted)
    with pytest.raises(ab.AtsmError, match="not nested"):
        estimate(kappa_Q=3.0).likelihood_ratio_test(estimate(kappa_Q=0.2, kappa_P=0.2))
    with pytest.raises(ab.AtsmError, match="by gmm is not one"):
        estimate("gmm").likelihood_ratio_test(restricted)
