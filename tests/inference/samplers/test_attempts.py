"""When NUTS repeats a run, and how modes are weighed before it starts."""

import numpy as np
import pytensor.tensor as pt
import pytest

import atsm_bayes as ab
from atsm_bayes.inference import diagnostics
from atsm_bayes.inference.normal import Normal, rough_log_mass
from tests.helpers import targets
from tests.helpers.support import density_of, us_panel


def test_a_run_with_too_few_effective_draws_is_doubled_and_says_so(monkeypatch):
    monkeypatch.setattr(diagnostics, "LOWEST_ESS", 2500)
    with pytest.warns(ab.AtsmWarning, match="attempts"):
        fit = targets.toy("skewed").sample(us_panel(), chains=2, seed=1)
    reasons = fit.details["earlier_attempts"]
    assert fit.converged
    assert "too few effective draws" in reasons[0]
    assert fit.idata.posterior.sizes["draw"] == 1000 * 2 ** len(reasons)


def test_divergences_alone_do_not_lengthen_a_run_and_stay_reported(monkeypatch):
    monkeypatch.setattr(diagnostics, "MOST_DIVERGENT", -1.0)
    fit = targets.sample("regression", "nuts")
    assert len(fit.details["earlier_attempts"]) == 2
    assert fit.idata.posterior.sizes["draw"] == 1000
    assert "divergent" in fit.problems[0]


def test_a_length_that_the_user_chose_is_kept():
    fit = targets.sample("regression", "nuts", draws=50)
    assert not fit.converged
    assert "earlier_attempts" not in fit.details


def test_a_nearly_singular_approximation_does_not_inflate_a_modes_mass():
    rng, centre = np.random.default_rng(0), np.full(4, 30.0)
    density = density_of(lambda x: -0.5 * pt.sqr(x - centre).sum(), 4)
    turn = np.linalg.qr(rng.standard_normal((4, 4)))[0]
    exact = 2 * np.log(2 * np.pi)
    assert rough_log_mass(density, Normal(centre, turn), rng) == pytest.approx(exact)
    assert rough_log_mass(density, Normal(centre, turn * [1, 1, 1, 1e-16]), rng) < exact
