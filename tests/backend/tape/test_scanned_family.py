"""A user's likelihood written with `pytensor.scan`, against the same one from the library's ops."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import atsm_bayes as ab
from tests.helpers.support import problem_of, quietly, us_panel
from tests.test_extend import OneFactor

pytestmark = pytest.mark.slow

UNIT = {"distribution": "uniform", "lower": 0, "upper": 1}
PRIOR = dict.fromkeys(("rho", "rho_Q", "sigma", "error_sd"), UNIT) | {
    "mean": UNIT | {"upper": 10},
    "drift_Q": UNIT | {"lower": -1},
}


class Scanned(OneFactor):
    name = "scanned"

    def log_likelihood(self, values):
        *pricing, _, _, cov, _, cov_1, _ = self.process_arrays(values).values()
        intercepts, slopes = ab.ops.gaussian_loadings(
            *pricing, cov * self.step_months / 1200, self.periods
        )

        def step(gaps, mean, variance, b, noise, rho, shock):
            errors = gaps - b * mean
            after = 1 / (1 / variance + (b * b).sum() / noise)
            pull = (b * errors).sum() / noise
            misfit = (errors * errors).sum() / noise - after * pull**2
            size = len(self.periods) * pt.log(2 * np.pi * noise) + pt.log(variance / after)
            return rho * (mean + after * pull), rho**2 * after + shock, -0.5 * (size + misfit)

        fixed = [slopes[:, 0], values["error_sd"] ** 2, values["rho"], cov[0, 0]]
        first = [pt.zeros((), "float64"), cov_1[0, 0], None]
        gaps = values["yields"] - intercepts
        return pytensor.scan(step, [gaps], first, fixed, return_updates=False)[2].sum()


@pytest.fixture(scope="module")
def panel():
    return us_panel(end="1994-12", maturities=(3, 24, 120))


def test_its_density_and_gradient_are_those_of_the_ops(panel):
    ours, theirs = (problem_of(ab.model(x, prior=PRIOR), panel) for x in (OneFactor, Scanned))
    points = np.random.default_rng(0).normal(size=(5, ours.size))
    with pytest.warns(ab.AtsmWarning, match="Scan.*slow to compile"):
        density = theirs.posterior
    np.testing.assert_allclose(density.tape(points), ours.posterior.tape(points), rtol=1e-8)


def test_its_estimates_and_outputs_are_those_of_the_ops(panel):
    with quietly():
        ours, theirs = (ab.model(x).estimate(panel, seed=1) for x in (OneFactor, Scanned))
    assert theirs.converged
    assert theirs.loglik == pytest.approx(ours.loglik, abs=1e-5)
    np.testing.assert_allclose(theirs.summary(), ours.summary(), rtol=1e-2)
    np.testing.assert_allclose(theirs.factors()["factors"], ours.factors()["factors"], atol=1e-2)


def test_nuts_gives_the_posterior_of_the_ops(panel, tmp_path):
    with quietly():
        ours, theirs = (
            ab.model(x, prior=PRIOR).sample(panel, draws=400, tune=400, chains=2, seed=1)
            for x in (OneFactor, Scanned)
        )
        theirs.report(tmp_path / "page.html")
    expected = ours.summary()
    assert (abs(theirs.summary()["mean"] - expected["mean"]) < 0.4 * expected["sd"]).all()
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "rho_Q" in page
    assert "power-scaling index is 0.00" in page  # The prior is flat.
