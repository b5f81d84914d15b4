import numpy as np
import pytest
from scipy import integrate, linalg, stats

import atsm_bayes as ab
from tests.helpers.support import DenseGaussian, problem_of, us_panel

# Christensen, Diebold and Rudebusch's independent factors, in percent.
CDR = {
    "decay": 0.5975,
    "kappa": [0.0816, 0.2114, 1.233],
    "mean": [7.1, -2.82, -0.93],
    "shock_sd": [0.51, 1.1, 2.64],
    "error_sd": 0.08,
}
CORRELATED = {
    "K": np.array([[0.1, 0.05, 0.0], [0.1, 0.4, -0.2], [0.0, 0.3, 1.0]]),
    "shock_mix": np.array([[1, 0, 0], [-0.6, 1, 0], [0.3, 0.4, 1]]),
}


def at(values, name="afns", **settings):
    problem = problem_of(
        ab.model(name, errors="common", **settings), us_panel(end="1992-12"), False
    )
    point = problem.point(values)
    return problem, point, problem.process(point)


def summed_loadings(years, decay):
    slope = -np.expm1(-decay * years) / decay
    return np.array([years, slope, slope - years * np.exp(-decay * years)])


def test_the_yield_adjustment_is_the_published_one():
    curve = at(CDR)[2].pricing.yields([12, 60, 120, 360])
    np.testing.assert_allclose(-100 * curve.intercept[0], [0.21, 4.32, 10.94, 48.83], atol=0.006)


def test_correlated_factors_have_the_continuous_time_likelihood():
    problem, point, _ = at(CDR | CORRELATED, factors="correlated")
    root = np.array(CDR["shock_sd"])[:, None] * CORRELATED["shock_mix"]
    speeds, mean, years = CORRELATED["K"], np.array(CDR["mean"]), problem.family.periods / 12

    def convexity(u):
        return np.sum((summed_loadings(u, CDR["decay"]) @ root) ** 2) / 200

    stationary = linalg.solve_continuous_lyapunov(speeds, root @ root.T)
    step = linalg.expm(-speeds / 12)
    dense = DenseGaussian(
        problem.family.yields,
        np.array([-integrate.quad(convexity, 0, end)[0] / end for end in years]),
        (summed_loadings(years, CDR["decay"]) / years).T,
        np.full(len(years), CDR["error_sd"] ** 2),
        *(mean - step @ mean, step, stationary - step @ stationary @ step.T, mean, stationary),
    )
    found = problem.likelihood(problem.unconstrain(point))[0]
    assert found == pytest.approx(dense.loglik(), abs=1e-6)


@pytest.mark.slow
def test_krippners_yields_are_his_integral_to_half_a_basis_point():
    decay, first, second, correlation, bound = 0.3128, 0.975, 1.369, -0.721, 0.139
    own = second * np.sqrt(1 - correlation**2)
    values = {
        "decay": decay,
        "shock_sd": [first, own],
        "shock_mix": [[1, 0], [correlation * second / own, 1]],
        "K": 0.1 * np.eye(2),
        "mean": [5.0, -2.0],
        "error_sd": 0.1,
    }
    process, months = at(values, "krippner", bound=bound)[2], [3, 12, 60, 120, 360]

    def forward(u, level, slope):
        once, twice = (-np.expm1(-k * decay * u) / (k * decay) for k in (1, 2))
        cross = correlation * first * second
        convexity = (first * u) ** 2 / 2 + (second * once) ** 2 / 2 + cross * u * once
        gap = level + slope * np.exp(-decay * u) - convexity / 100 - bound
        sd = np.sqrt(first**2 * u + second**2 * twice + 2 * cross * once)
        return bound + gap * stats.norm.cdf(gap / sd) + sd * stats.norm.pdf(gap / sd)

    for state in ((4.0, -8.0), (3.0, -2.9), (5.0, -1.0)):
        expected = [integrate.quad(forward, 0, m / 12, state)[0] * 12 / m for m in months]
        priced = process.pricing.yields(months).at(np.array([state]))[0]
        np.testing.assert_allclose(priced, expected, atol=0.005)


def test_other_numbers_of_factors_are_refused():
    with pytest.raises(ab.SpecificationError, match="has 2 or 3"):
        ab.model("afns", n_factors=4)
