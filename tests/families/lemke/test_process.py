import numpy as np
import pytest
from scipy import stats

from atsm_bayes.errors import LimitError
from atsm_bayes.statespace.gaussian import GaussianProcess
from tests.helpers.mixtures import Enumeration, mixture_process
from tests.helpers.support import panel_of

YIELDS = np.array(
    [
        [4.1, 4.3, 4.4],
        [4.3, np.nan, 4.2],
        [5.4, 4.6, 4.5],
        [np.nan] * 3,
        [4.0, 4.4, 4.6],
        [4.9, 4.3, 4.1],
    ]
)
PANEL = panel_of(YIELDS, [3, 24, 120])


@pytest.fixture(scope="module")
def exact():
    process = mixture_process()
    intercept, slope = process.pricing.yields(process.maturities)
    names = ("transition", "log_weights", "means", "covs", "start_mean", "start_cov")
    arrays = (process.arrays[name][0] for name in names)
    return Enumeration(YIELDS, intercept[0], slope[0], np.full(3, 0.09), *arrays)


def test_the_filter_and_the_components(exact):
    process = mixture_process(degree=6)
    filtered = process.filter(PANEL)
    assert filtered.log_density.sum() == pytest.approx(exact.loglik, rel=1e-10)
    np.testing.assert_allclose(filtered.mean[0, -1], exact.mean[-1], atol=1e-10)
    np.testing.assert_allclose(process.component_probabilities(PANEL)[0, -1], exact.last_component)


@pytest.mark.parametrize("degree", [3, 6])
def test_paths_have_the_joint_law_of_the_states(exact, degree):
    paths = mixture_process(6000, degree).paths(PANEL, np.random.default_rng(0)).reshape(6000, -1)
    for position in range(paths.shape[1]):
        assert (
            stats.kstest(paths[:, position], lambda x, at=position: exact.cdf(at, x)).pvalue > 1e-3
        )
    sd = np.sqrt(exact.cov.diagonal())
    assert np.abs((np.cov(paths.T) - exact.cov) / np.outer(sd, sd)).max() < 0.08


@pytest.mark.slow
def test_the_last_state_is_drawn_from_the_mixture_and_not_from_one_gaussian():
    gaps = np.vstack([YIELDS[:2], np.full((1, 3), np.nan)])
    process = mixture_process(6000, 3)
    intercept, slope = process.take([0]).pricing.yields(process.maturities)
    names = ("transition", "log_weights", "means", "covs", "start_mean", "start_cov")
    exact = Enumeration(
        gaps, intercept[0], slope[0], np.full(3, 0.09), *(process.arrays[n][0] for n in names)
    )
    panel = PANEL._replace(yields=PANEL.yields[:3] * 0 + gaps, macro=PANEL.yields.iloc[:3, :0])
    last = process.draw_last(panel, np.random.default_rng(0))[:, 1]
    assert stats.kstest(last, lambda x: exact.cdf(5, x)).pvalue > 0.01
    assert stats.kstest(stats.zscore(last), "norm").pvalue < 1e-6


@pytest.mark.parametrize("degree", [1, 6])
def test_the_smoothed_mean(exact, degree):
    process = mixture_process(degree=degree)
    mean = process.paths(PANEL, None)[0]
    np.testing.assert_allclose(mean, exact.mean, atol=0.01 if degree == 6 else 0.03)
    np.testing.assert_allclose(mean[-1], process.filter(PANEL).mean[0, -1], atol=1e-12)


@pytest.mark.parametrize("first_error", [0.3, 0.0])
def test_equal_components_are_the_gaussian_process(first_error):
    cov, zeros = np.array([[0.09, -0.1], [-0.1, 1.0]]), np.zeros((2, 2))
    errors = [first_error, 0.3, 0.3]
    process = mixture_process(covs=[cov, cov], means=zeros, means_q=zeros + 0.02, error_sd=errors)
    arrays, transition = process.arrays, process.arrays["transition"]
    own = {
        "shock_cov": cov[None],
        "initial_mean": arrays["start_mean"],
        "initial_cov": transition @ arrays["start_cov"] @ transition.mT + cov,
    }
    gaussian = GaussianProcess(arrays | own, 1, process.maturities, process.factors, [])
    np.testing.assert_allclose(
        process.pricing.yields([1, 360])[0], gaussian.pricing.yields([1, 360])[0]
    )
    np.testing.assert_allclose(process.paths(PANEL, None), gaussian.paths(PANEL, None), atol=1e-7)


def test_steps_have_the_stated_mean_and_covariance():
    process, start = mixture_process(200_000), np.tile([1.0, -1.0], (200_000, 1))
    states = process.dynamics.step(start, np.random.default_rng(0))
    np.testing.assert_allclose(
        states.mean(axis=0), process.dynamics.mean().at(start)[0], atol=0.005
    )
    np.testing.assert_allclose(np.cov(states.T), process.dynamics.shock_cov(start)[0], atol=0.006)
    first = process.dynamics.draw_initial(np.random.default_rng(1))
    np.testing.assert_allclose(np.cov(first.T), process.arrays["start_cov"][0], atol=0.01)


def test_a_longer_panel_is_checked_against_the_limits():
    with pytest.raises(LimitError, match="paths"):
        mixture_process(degree=30).filter(panel_of(np.tile(YIELDS, (5, 1)), [3, 24, 120]))
