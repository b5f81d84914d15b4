"""Every output on every model of the zoo."""

from functools import cache

import numpy as np
import pytest

import atsm_bayes as ab
from atsm_bayes.plots import PLOTS
from atsm_bayes.tape.entries import PythonEntry
from benchmarks.panels import USUAL
from tests.support import problem_of, quietly

# One of each process runs by default, and the rest with the slow tests.
QUICK = {"gaussian", "lemke-mixture", "creal-wu-a1-3", "cir"}
ZOO = [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in ab.zoo()]
NO_MEANING = {
    "components": "mixture",
    "prices_of_risk": "price",
    "macro-forecast": "no macro series",
    "parameters": "no prior or posterior",
}


@cache
def bundled(name, end="2005-12"):
    if name == "hamilton-wu-mf1":
        return ab.datasets.us_treasury("quarterly").to_zero().select("1983", end, USUAL)
    return (
        ab.datasets.us_treasury().to_zero().select("1983", end, USUAL, ["inflation", "ip_growth"])
    )


def attempt(name, call):
    """The output, or None if the error says that it has no meaning for this model."""
    try:
        return call()
    except ab.AtsmError as error:
        if NO_MEANING.get(name, "\0") not in str(error):
            raise
        return None


@pytest.mark.parametrize("name", ZOO)
def test_every_output_works(name, tmp_path):
    with quietly():
        ab.model(name).estimate(bundled(name)).save(tmp_path / "fit.nc")
        fit = ab.load(tmp_path / "fit.nc")
        latest = fit.data.yields.iloc[-1]
        outputs = {
            "factors": fit.factors,
            "fitted_yields": fit.fitted_yields,
            "term_premium": fit.term_premium,
            "decompose": lambda: fit.decompose(60, forward=60),
            "premium_by_factor": fit.premium_by_factor,
            "excess_returns": fit.excess_returns,
            "forecast": lambda: fit.forecast(4, seed=1),
            "scenario": lambda: fit.forecast(4, given={120: {4: latest[120] + 0.3}}, seed=1),
            "responses": fit.responses,
            "variance_decomposition": lambda: fit.variance_decomposition(shocks="generalised"),
            "update": lambda: fit.update(bundled(name, "2006-06")).forecast(1, seed=1),
            "volatility": fit.volatility,
            "change_moments": fit.change_moments,
            "components": fit.components,
            "prices_of_risk": fit.prices_of_risk,
        }
        made = {key: attempt(key, call) for key, call in outputs.items()}
        assert 0 <= fit.probability("120-3", below=0)["by"].iloc[-1] <= 1
        assert fit.predictive_checks(draws=20, seed=1).data_vars
        for kind in PLOTS if name in QUICK else ():
            figure = attempt(kind, lambda kind=kind: fit.plot(kind))
            assert figure is None or figure.axes
    for key, output in made.items():
        for variable in () if output is None else output.values():
            assert variable.dims[:2] == ("chain", "draw"), key
            assert np.isfinite(variable.isel(date=slice(13, None), missing_dims="ignore")).all(), (
                key
            )
    errors = made["fitted_yields"]["yields"].squeeze().to_numpy() - fit.data.yields.to_numpy()
    assert np.sqrt(np.mean(errors[13:] ** 2)) < 0.8
    assert float(made["forecast"]["yields"].sel(horizon=1, maturity=36).mean()) == pytest.approx(
        latest[36], abs=0.8
    )
    assert float(made["scenario"]["yields"].sel(horizon=4, maturity=120).median()) == pytest.approx(
        latest[120] + 0.3, abs=0.05
    )
    assert str(made["update"]["date"].to_numpy()[0]) > "2006-07"


@pytest.mark.parametrize("name", ZOO)
def test_the_prior_simulates_and_the_posterior_runs_compiled(name):
    model = ab.model(name)
    if name == "acm":
        with pytest.raises(ab.AtsmError, match="estimate"):
            model.sample(bundled(name))
        return
    with quietly():
        simulated = model.prior_predictive(bundled(name), draws=200, seed=1)
    assert np.isfinite(simulated.idata["prior_predictive"]["yields"]).all()
    assert simulated.probability_upward_slope > 0.5
    assert all(entry.get("reason") for entry in model.prior.entries.values())
    tape = problem_of(model, bundled(name)).posterior.tape
    assert not any(isinstance(entry, PythonEntry) for entry in tape.entries)
