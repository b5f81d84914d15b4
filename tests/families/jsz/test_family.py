import numpy as np
import pytest

import atsm_bayes as ab
from atsm_bayes.inference.estimators import ml
from benchmarks.hamilton_wu_design import loadings, simulated_panel
from tests.helpers.hamilton_wu import estimates
from tests.helpers.support import problem_of, us_panel


def test_it_is_the_latent_model_in_other_coordinates():
    panel = simulated_panel(400, seed=1)
    jsz = ab.model("jsz", exact=[1, 12, 60]).estimate(panel, starts=2)
    latent = ab.model("hamilton-wu-latent").estimate(panel)
    assert jsz.details["certified"]
    np.testing.assert_allclose(
        estimates(jsz)["lambda_Q"], estimates(latent)["rho_Q"].diagonal(), atol=1e-5
    )
    premia = (fit.term_premium([60])["term_premium"] for fit in (jsz, latent))
    np.testing.assert_allclose(*premia, atol=1e-3)


@pytest.fixture(scope="module")
def fit():
    return ab.model("jsz", macro=2).estimate(
        us_panel(macro=("inflation", "unemployment")), starts=2
    )


@pytest.mark.slow
def test_concentrating_loses_nothing(fit):
    whole = ml.estimate(problem_of(fit.model, fit.data, False), np.random.default_rng(0), starts=1)
    assert fit.loglik == pytest.approx(whole.loglik, abs=1e-4)
    errors = fit.summary()["se"].iloc[: len(whole.estimate)]
    np.testing.assert_allclose(errors, whole.covariance.diagonal() ** 0.5, rtol=0.02)


def test_yields_are_those_of_the_diagonal_form_and_macro_is_unspanned(fit):
    own, family = estimates(fit), problem_of(fit.model, fit.data).family
    weights, ones, diagonal = family.portfolios.weights[:3], np.ones(3), np.diag(own["lambda_Q"])
    b = loadings(0.0, ones, 0 * ones, diagonal, np.zeros((3, 3)), family.periods)[1]
    root = np.linalg.solve(weights @ b, own["Sigma_P"][2:])
    a = loadings(0.0, ones, np.r_[own["k_inf_Q"], 0, 0], diagonal, root @ root.T, family.periods)[0]
    latent = np.linalg.solve(weights @ b, weights @ (family.yields - a).T).T
    np.testing.assert_allclose(fit.fitted_yields()["yields"][0, 0], a + latent @ b.T, atol=1e-7)


@pytest.mark.slow
def test_restrictions_on_concentrated_parameters_hold():
    model = ab.model("jsz", restrictions={"Phi_P[#1, #3]": 0, "Sigma_e": 0.05, "k_inf_Q": 0.03})
    fit = model.estimate(us_panel(), starts=1, bootstrap=3)
    whole = ml.estimate(problem_of(model, us_panel(), False), np.random.default_rng(0), starts=1)
    assert fit.loglik == pytest.approx(whole.loglik, abs=1e-4)
    assert (fit.idata.posterior["Sigma_e"] == 0.05).all()
    assert fit.idata.posterior["Phi_P"][0, :, 0, 0].std() > 0
