import numpy as np
import pytest
from scipy import stats

import atsm_bayes as ab
from atsm_bayes.inference.samplers.modes import find_modes
from tests.helpers.laws import assert_forward_draws_match_mcmc_on_the_prior
from tests.helpers.shared_data import shared_file
from tests.helpers.support import (
    DenseGaussian,
    numerical_gradient,
    panel_of,
    problem_of,
    quietly,
    us_panel,
)

MATURITIES = [1, 3, 6, 12, 24, 36, 60, 84, 120]
POINT = {
    "G": np.array([[0.98, 0.05, 0.0], [-0.01, 0.97, 0.04], [0.004, -0.02, 0.98]]),
    "L_diagonal": np.array([0.47, 0.32]),
    "L_lower": np.array([[0.0, 0.0], [0.02, 0.0]]),
    "Phi": np.array([[-0.7, 0.9, 0.1], [1.3, 1.3, -0.9], [0.1, 4.0, 1.1]]),
    "delta_2": np.array([0.25, 0.11, 0.12]),
    "delta_1": -3.0,
    "mu": np.array([80.0, 3.5]),
    "gamma": np.array([-93.0, -133.0, -42.0]),
    "sigma2_scaled": np.array([2.5, 1.0, 3.3, 1.9, 6.6, 14.0, 3.2, 4.1, 5.4]),
}


def like_the_papers():
    rng = np.random.default_rng(0)
    macro = {"cu": 80 + rng.normal(size=30), "infl": 3 + rng.normal(size=30) / 2}
    return panel_of(5 + rng.normal(size=(30, 9)) / 10 + rng.normal(size=(30, 1)), MATURITIES, macro)


def papers_data():
    return ab.read_yields(shared_file("chib_ergashev_2009.csv")).select(end="2005-12")


@pytest.mark.parametrize("form", ["auto", "square-root"])
def test_the_likelihood_is_that_of_the_papers_equations(form):
    panel = like_the_papers()
    problem = problem_of(ab.model("chib-ergashev", filter=form), panel)
    G, mu, L = POINT["G"], np.append(0, POINT["mu"]), np.eye(3)
    L[1:, 1:] = POINT["L_lower"] + np.diag(POINT["L_diagonal"])
    scaled, a, b, rows = L / [100, 100, 1200], 0.0, np.zeros(3), []
    for j in range(1, 121):  # (2.7) and (2.8)
        a += b @ (mu - G @ mu - scaled @ POINT["gamma"]) - b @ L @ L.T @ b / 2400 + POINT["delta_1"]
        b = (G - scaled @ POINT["Phi"]).T @ b + POINT["delta_2"]
        rows += [np.append(a, b) / j] * (j in MATURITIES)
    rows = np.vstack([rows, [[0, 0, 1, 0], [0, 0, 0, 1]]])
    y = np.hstack([panel.yields, panel.macro])
    first, y[0] = np.append(0, y[0, 9:]), np.nan
    variances = np.append(
        POINT["sigma2_scaled"] / [10, 10, 100, 2000, 100, 100, 10, 10, 10], [0, 0]
    )
    start_cov = np.diag([1 / (1 - G[0, 0] ** 2), 0, 0])
    dense = DenseGaussian(
        y, rows[:, 0], rows[:, 1:], variances, mu - G @ mu, G, L @ L.T, first, start_cov
    )

    point = problem.point(POINT)
    free, process = problem.unconstrain(point), problem.process(point)
    assert problem.likelihood(free)[0] == pytest.approx(dense.loglik(), rel=1e-8)
    assert process.filter(panel).log_density.sum() == pytest.approx(dense.loglik(), rel=1e-8)
    np.testing.assert_allclose(
        process.paths(panel, None)[0], dense.smoothed()[0], atol=1e-7
    )  # u_0 too


def test_the_prior_is_the_published_one():
    problem = problem_of(ab.model("chib-ergashev"), like_the_papers())
    point = problem.point(POINT)

    def normal(x, mean, variance):
        return stats.norm.logpdf(x, mean, np.sqrt(variance)).sum()

    variances = stats.invgamma(2.0061, scale=5.0305)
    assert (variances.mean(), variances.std()) == pytest.approx((5, 64), rel=1e-3)
    logs = np.log(POINT["L_diagonal"])
    expected = (
        normal(POINT["G"], 0.95 * np.eye(3), 0.2 - 0.1 * np.eye(3))
        + normal(POINT["Phi"], np.eye(3), 2)
        + normal([logs[0], 0.02, logs[1]], [-0.6, 0, -1], 0.3)
        - logs.sum()
        + normal([-3.0, *POINT["delta_2"]], [-3, 0.2, 0.1, 0.7], [1, 0.2, 0.1, 0.2])
        + normal(POINT["mu"], [75, 4], [49, 25])
        + normal(POINT["gamma"], -100, 2500)
        + variances.logpdf(POINT["sigma2_scaled"]).sum()
    )
    free = problem.unconstrain(point)
    log_jacobian = np.linalg.slogdet(numerical_gradient(problem.constrain, free, 1e-6))[1]
    assert problem.log_terms(free)[0] - log_jacobian == pytest.approx(expected, abs=1e-3)


def test_prior_draws_lie_in_the_stable_set_jointly():
    prior = (
        ab.model("chib-ergashev")
        .prior_predictive(like_the_papers(), draws=300, seed=1)
        .idata["prior"]
    )
    for name in ("G", "G_Q"):
        assert np.abs(np.linalg.eigvals(prior[name])).max() < 1
    assert prior["delta_2"].sel(factor="u").min() > 0


@pytest.mark.parametrize(
    ("settings", "size"),
    [
        ({"n_factors": 2, "macro": ["unemployment"]}, 8 + 1 + 9 + 3 + 1 + 1 + 3 + 6),
        ({"macro": 0}, 11),
    ],
)
def test_other_numbers_of_factors(settings, size):
    model = ab.model("chib-ergashev", prior="chib-ergashev-adaptive", **settings)
    problem = problem_of(model, us_panel(end="1995-12", macro=("inflation", "unemployment")))
    free = problem.starts(problem.posterior, np.random.default_rng(0), 1)[0]
    assert problem.size == size
    expected = numerical_gradient(lambda x: problem.posterior(x)[0], free, 1e-6)
    np.testing.assert_allclose(problem.posterior(free)[1], expected, rtol=1e-5, atol=1e-3)
    filtered = problem.process(problem.constrain(free)).filter(problem.family.panel)
    assert filtered.log_density.sum() == pytest.approx(problem.likelihood(free)[0], rel=1e-9)


def test_other_macro_series_get_the_adaptive_prior_unless_one_was_chosen():
    panel = us_panel(macro=("inflation", "unemployment"))
    with pytest.warns(ab.AtsmWarning, match="so 'chib-ergashev-adaptive' is used"):
        adapted = ab.model("chib-ergashev").prior_predictive(panel, draws=200, seed=1)
    with pytest.warns(ab.AtsmWarning, match="check that it suits"):
        chosen = ab.model("chib-ergashev", prior="chib-ergashev").prior_predictive(
            panel, draws=200, seed=1
        )
    means = [
        float(x.idata["prior"]["mu"].sel(series="inflation").mean()) for x in (adapted, chosen)
    ]
    assert means == pytest.approx([panel.macro["inflation"].mean(), 75], abs=1.5)


@pytest.mark.slow
def test_prior_draws_are_from_the_prior_that_the_posterior_uses():
    # With no data, a latent loading near zero is the neck of a funnel, which NUTS seldom enters.
    prior = {"extends": "chib-ergashev-adaptive", "delta_2": {"sigma": [0.06, 0.2]}}
    model = ab.model("chib-ergashev", prior=prior, macro=1)
    problem = problem_of(model, us_panel(maturities=(3, 120), macro=("inflation",)))
    assert_forward_draws_match_mcmc_on_the_prior(problem, draws=3000)


@pytest.mark.slow
def test_ten_seeds_of_ten_find_the_best_mode():
    problem = problem_of(ab.model("chib-ergashev"), papers_data())
    for rng in map(np.random.default_rng, range(10)):
        best = find_modes(problem, rng)[0]
        values = problem.values(problem.constrain(best.peak.free))
        assert values["error_sd"].argmin() == MATURITIES.index(12)
        assert values["G"][0, 1] == pytest.approx(0.059, abs=0.005)


@pytest.mark.slow
def test_nuts_and_tailored_mh_match_the_reference_posterior():
    from benchmarks.replicate_chib_ergashev import REFERENCE

    model = ab.model("chib-ergashev")
    nuts = model.sample(papers_data(), draws=2000, target_accept=0.97, seed=1)
    summary = nuts.summary()
    assert nuts.converged
    assert summary["ess_bulk"].min() > 1000
    assert summary["inefficiency"].max() < 8
    assert float(nuts.idata.sample_stats["diverging"].mean()) < 0.005
    for label, (mean, sd) in REFERENCE.items():
        assert abs(summary.loc[label, "mean"] - mean) < 0.2 * summary.loc[label, "sd"], label
        assert sd is None or summary.loc[label, "sd"] == pytest.approx(sd, rel=0.15), label
    with quietly():
        tailored = model.sample(
            papers_data(), "tailored-mh", draws=2000, tune=100, seed=1
        ).summary()
    errors = summary["sd"] * np.sqrt(1 / summary["ess_bulk"] + 1 / tailored["ess_bulk"])
    assert ((tailored["mean"] - summary["mean"]) / errors).abs().max() < 4
