import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import atsm_bayes as ab
from tests.helpers.laws import assert_follows

# Interpreted, since these graphs would take longer to compile than to run.
QUICK = {"compile_kwargs": {"mode": pytensor.compile.Mode("py", "fast_compile")}}
RUN = {"chains": 1, "progressbar": False, "random_seed": 1, "compute_convergence_checks": False}


class Bimodal:
    @staticmethod
    def ppf(level):
        grid = np.linspace(-6, 6, 10_001)
        cdf = 0.3 * stats.norm.cdf(grid, -1.5, 0.7) + 0.7 * stats.norm.cdf(grid, 1.5, 0.7)
        return np.interp(level, cdf, grid)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options", "draws"),
    [
        ("TailoredMetropolis", {}, 1500),
        ("BlockRandomWalk", {"blocks": "random"}, 4000),
        (
            "TailoredMetropolis",
            {
                "tailoring": "annealing",
                "annealing": {"stages": 2, "initial_length": 0, "growth": 5},
            },
            1500,
        ),
    ],
)
def test_pm_sample_recovers_skewed_bounded_and_bimodal_laws(kind, options, draws):
    with pm.Model():
        pm.Gamma("skewed", 1.5, 2.0)
        pm.Beta("bounded", 2.0, 8.0)
        x = pm.Flat("bimodal")
        bumps = 0.3 * pm.math.exp(-((x + 1.5) ** 2) / 0.98) + 0.7 * pm.math.exp(
            -((x - 1.5) ** 2) / 0.98
        )
        pm.Potential("bumps", pm.math.log(bumps))
        step = getattr(ab.steps, kind)(**options, **QUICK)
        trace = pm.sample(draws, tune=200, step=step, **RUN, **QUICK)
    assert_follows(trace.posterior["skewed"].to_numpy(), stats.gamma(1.5, scale=0.5))
    assert_follows(trace.posterior["bounded"].to_numpy(), stats.beta(2, 8))
    assert_follows(trace.posterior["bimodal"].to_numpy(), Bimodal)
    moved = float((trace.posterior["bounded"].diff("draw") != 0).mean())
    assert moved >= float(trace.sample_stats["accepted_2"].mean()) - 0.001 > 0.15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_it_shares_a_model_with_another_step_in_spawned_processes():
    with pm.Model():
        switch = pm.Bernoulli("switch", 0.3)
        x = pm.Normal("x", 1.0 * switch, 1.0, shape=2)
        step = ab.steps.TailoredMetropolis([x], blocks=[[0], [1]])
        trace = pm.sample(3000, tune=100, step=step, cores=2, mp_ctx="spawn", **RUN | {"chains": 2})
    assert float(trace.posterior["switch"].mean()) == pytest.approx(0.3, abs=0.04)
    assert float(trace.posterior["x"].var()) == pytest.approx(1.21, abs=0.08)


def test_blocks_must_cover_the_variables():
    with pm.Model():
        x, _ = pm.Normal("x"), pm.Normal("y")
        with pytest.raises(ab.AtsmError, match="name each element once"):
            ab.steps.TailoredMetropolis(blocks=[[x]], **QUICK)
