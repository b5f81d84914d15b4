import numpy as np
import pytest

import atsm_bayes as ab
from atsm_bayes.statespace.bond_recursion import gaussian_loadings
from tests.helpers.support import DenseGaussian, check_gradient


def pricing(rng, m):
    root = 1e-3 * rng.normal(size=(m, m))
    transition = 0.9 * np.eye(m) + 0.03 * rng.normal(size=(m, m))
    return [0.003, rng.normal(size=m), 1e-4 * rng.normal(size=m), transition, root @ root.T]


@pytest.mark.parametrize("m", [1, 2, 4, 9])
def test_a_yield_is_the_log_mean_discount_of_the_summed_short_rate(m):
    rng = np.random.default_rng(m)
    rate, loadings, drift, transition, cov = arrays = pricing(rng, m)
    periods, state = np.array([60, 1, 7, 7]), 1e-3 * rng.normal(size=m)
    intercepts, slopes = gaussian_loadings(m, *arrays, periods)
    for n, value in zip(periods, intercepts + slopes @ state, strict=True):
        rates = DenseGaussian(
            np.zeros((n, 1)), rate, loadings[None], [0], drift, transition, cov, state, 0 * cov
        )
        assert value == pytest.approx((-rates.surprise.sum() - rates.cov.sum() / 2) / n, rel=1e-10)


def test_a_unit_root_has_the_random_walk_closed_form():
    periods = np.array([1, 12, 360])
    one = np.ones((1, 1))
    intercepts, slopes = gaussian_loadings(1, 0.0, one[0], 2e-5 * one[0], one, 1e-7 * one, periods)
    expected = 2e-5 * (periods - 1) / 2 - 1e-7 * (periods - 1) * (2 * periods - 1) / 12
    np.testing.assert_allclose(intercepts, expected, rtol=1e-12)
    np.testing.assert_allclose(slopes, 1.0)


def test_the_gradient_matches_finite_differences():
    arrays = pricing(np.random.default_rng(0), 3)
    check_gradient(lambda *x: ab.ops.gaussian_loadings(*x, np.array([1, 3, 24, 24, 120])), arrays)


def test_maturities_must_be_whole_and_positive():
    arrays = pricing(np.random.default_rng(0), 3)
    with pytest.raises(ab.AtsmError, match="periods is float64"):
        ab.ops.gaussian_loadings(*arrays, np.array([1.5]))
    with pytest.raises(ValueError, match="at least one period"):
        gaussian_loadings(3, *arrays, np.array([0]))
