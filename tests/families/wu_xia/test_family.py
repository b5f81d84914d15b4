import numpy as np
import pandas as pd
import pytest

import atsm_bayes as ab
from tests.helpers import bounded
from tests.helpers.shared_data import shared_file
from tests.helpers.support import problem_of, quietly

STARTS = [3, 6, 12, 24, 60, 84, 120]


def forwards():
    file = shared_file("wu_xia_2016_forwards.csv")
    return ab.read_yields(file, yield_type="forward").select(end="2013")


@pytest.mark.slow
def test_the_likelihood_is_their_filter_in_their_coordinates():
    rng, states = np.random.default_rng(0), [bounded.STATES[1]]
    for _ in range(29):
        shock = bounded.ROOT @ rng.normal(size=3)
        states.append(bounded.DRIFT + bounded.TRANSITION @ states[-1] + shock)
    y = bounded.forwards(np.array(states), STARTS) + 0.09 * rng.normal(size=(30, 7))
    frame = pd.DataFrame(y, pd.date_range("2010-01-31", periods=30, freq="ME"), STARTS)
    panel = ab.YieldPanel.from_frame(frame.add_prefix("m"), yield_type="forward", units="percent")
    problem = problem_of(ab.model("wu-xia"), panel, with_prior=False)

    scales, level = bounded.ROOT.diagonal(), bounded.PRICING["rate_intercept"]
    gap = bounded.TRANSITION - bounded.PRICING["transition"]
    values = {
        "kappa_Q": -12 * np.log([0.9978, 0.9502]),
        "delta_0": level,
        "shock_sd": np.sqrt(12) * scales,
        "shock_mix": bounded.ROOT / scales[:, None],
        "Lambda": 12 * gap * scales / scales[:, None],
        "mean": np.linalg.solve(np.eye(3) - bounded.TRANSITION, bounded.DRIFT)
        + level * np.eye(3)[0],
        "error_sd": 0.0893,
    }
    dynamics = bounded.DRIFT, bounded.TRANSITION, bounded.PRICING["cov"]
    start = np.zeros(3), np.diag([100, 100, 100 / 144])
    expected = bounded.iterated_filter(
        y, lambda x: bounded.forwards(x, STARTS), np.full(7, 0.0893**2), *dynamics, *start, 1
    )
    found = problem.likelihood(problem.unconstrain(problem.point(values)))[0]
    assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_the_estimates_are_the_papers():
    table = pd.read_csv(shared_file("wu_xia_2016_parameters.csv"), index_col=[0, 1])["estimate"]
    for name, bound in (("gaussian", None), ("shadow", 0.25)):
        with quietly():
            fit = ab.model("wu-xia", bound=bound).estimate(forwards())
        estimates = fit.summary()["estimate"]
        assert fit.loglik == pytest.approx(table[name, "loglik"], abs=0.01)
        assert estimates["rhoQ[2]"] == pytest.approx(table[name, "rhoQ_2"], abs=1e-4)
        assert estimates["delta_0"] == pytest.approx(table[name, "delta0"], abs=0.02)
    theirs = pd.read_csv(
        shared_file("shadow_rate_wu_xia_monthly.csv"), index_col=0, parse_dates=[0]
    )
    gaps = fit.shadow_rate()["filtered"].squeeze().to_series() - theirs["us"]
    assert np.sqrt((gaps["2009":"2013"] ** 2).mean()) < 0.25
