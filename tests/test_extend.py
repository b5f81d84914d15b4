"""A family written with the public names alone, as a user would."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
import pytest

import atsm_bayes as ab
from atsm_bayes.extend import Family, Parameter
from atsm_bayes.families import FAMILIES
from tests.helpers.support import DenseGaussian, quietly, us_panel


class OneFactor(Family):
    name = "one-factor"
    coords = {"factor": ["short rate"]}  # noqa: RUF012
    n_starts = 1

    def parameters(self):
        roots = [Parameter(name, lower=0.0, upper=1.0) for name in ("rho", "rho_Q")]
        sizes = [Parameter(name, lower=0.0) for name in ("sigma", "error_sd")]
        return [*roots, *sizes, Parameter("mean"), Parameter("drift_Q", unit=0.1)]

    def process_arrays(self, values):
        one = pt.ones((1, 1), "float64")
        transition, cov = values["rho"] * one, values["sigma"] ** 2 * one
        return {
            "rate_intercept": values["mean"],
            "rate_loadings": one[0],
            "intercept_q": values["drift_Q"] * one[0],
            "transition_q": values["rho_Q"] * one,
            "intercept": np.zeros(1),
            "transition": transition,
            "shock_cov": cov,
            "initial_mean": np.zeros(1),
            "initial_cov": ab.ops.stationary_cov(transition, cov),
            "error_sd": values["error_sd"] * np.ones(len(self.periods)),
        }

    def log_likelihood(self, values):
        *pricing, intercept, transition, cov, mean_1, cov_1, sd = self.process_arrays(
            values
        ).values()
        curve = ab.ops.gaussian_loadings(*pricing, cov * self.step_months / 1200, self.periods)
        dynamics = intercept, transition, cov, mean_1, cov_1
        return ab.ops.kalman_loglik(values["yields"], *curve, sd**2, *dynamics)

    def starts(self, rng):
        while True:
            yield {"rho": 0.97, "rho_Q": 0.98, "sigma": 0.3, "error_sd": 0.3, "mean": 4.0}


def test_it_is_fitted_stored_and_used_like_any_other(tmp_path):
    panel = us_panel(end="1999-12", maturities=(3, 24, 120))
    ab.model(OneFactor).estimate(panel).save(tmp_path / "fit.nc")
    fit = ab.load(tmp_path / "fit.nc")
    rho, rho_q, sigma, error_sd, mean, drift = fit.summary()["estimate"]
    sums = np.cumsum(rho_q ** np.arange(120))
    terms = np.r_[0, np.cumsum(sums * drift - (sums * sigma) ** 2 / 2400)]
    n = panel.maturities.to_numpy()
    curve = mean + terms[n - 1] / n, (sums[n - 1] / n)[:, None], np.full(3, error_sd**2)
    dynamics = [0], [[rho]], [[sigma**2]], [0], [[sigma**2 / (1 - rho**2)]]
    dense = DenseGaussian(panel.yields.to_numpy(), *curve, *map(np.array, dynamics))
    assert fit.converged
    assert fit.loglik == pytest.approx(dense.loglik())
    np.testing.assert_allclose(fit.factors()["factors"][0, 0], dense.smoothed()[0], atol=1e-6)


def test_a_stored_posterior_gives_its_report_where_the_family_is_not_defined(tmp_path, monkeypatch):
    unit = {"distribution": "uniform", "lower": 0, "upper": 1}
    prior = dict.fromkeys(("rho", "rho_Q", "sigma", "error_sd", "drift_Q"), unit)
    model = ab.model(OneFactor, prior=prior | {"mean": unit | {"upper": 10}})
    with quietly():
        fit = model.sample(us_panel(end="1994-12"), draws=50, tune=50, chains=1, seed=1)
    fit.save(tmp_path / "fit.nc")
    monkeypatch.delitem(FAMILIES, OneFactor.name)
    ab.load(tmp_path / "fit.nc").report(tmp_path / "page.html")
    assert "rho_Q" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_its_settings_may_be_of_any_type_and_plain_ones_are_checked():
    @dataclass(frozen=True)
    class Settings:
        lags: int = 1
        weights: list[float] | None = None

    family = type("Lagged", (OneFactor,), {"name": "lagged", "Settings": Settings})
    assert ab.model(family, weights=[1.0]).settings == {"lags": 1, "weights": [1.0]}
    with pytest.raises(ab.SpecificationError, match=r"lags is 1\.5: give a whole number"):
        ab.model(family, lags=1.5)
    with pytest.raises(ab.SpecificationError, match="cannot be stored"):
        ab.model(family, weights=np.ones(1))


@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (OneFactor, {"name": "gaussian"}, "a name of its own"),
        (Family, {}, "a name of its own"),
        (Family, {"name": "bare"}, "lacks coords, parameters"),
    ],
)
def test_a_faulty_family_is_refused_and_harms_no_other(base, members, message):
    settings = ab.model("gaussian").settings
    with pytest.raises(ab.SpecificationError, match=message):
        ab.model(type("Mine", (base,), members))
    assert ab.model("gaussian").settings == settings
