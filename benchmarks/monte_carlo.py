"""Hlouskova and Sögner's Monte Carlo study (their tables 1 to 3).

    python -m benchmarks.monte_carlo [--keep FOLDER] [--workers N] [--scheduler ADDRESS]

Each sample has 500 dates and 10 maturities in the paper's units. It is fitted as there: by 27
moments, with the box prior, weighting and jumps, and 20,000 sweeps from a random search around the
true values.
"""

import time
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

import atsm_bayes as ab
from atsm_bayes.families.shared.moments.criterion import CANDIDATES, Conditions
from atsm_bayes.families.shared.moments.jumps import Metropolis, Target, jump_between
from atsm_bayes.families.shared.moments.quasi_bayes import batch_means
from atsm_bayes.families.shared.moments.weighting import Weighting, weigh
from atsm_bayes.inference.diagnostics import effective_size
from atsm_bayes.inference.normal import Normal
from atsm_bayes.inference.samplers.chains import Run
from atsm_bayes.outputs.analysis.forecast import measure
from atsm_bayes.outputs.analysis.simulation import simulate_history
from benchmarks import shared

MATURITIES = [1, 3, 6, 12, 24, 36, 60, 84, 120, 240]
N_DATES, BURN_IN, SWEEPS, THIN = 500, 5000, 20_000, 5
REPLICATIONS, BATCH = 200, 25
DESIGNS = {"theta_Q = 10": 10.0, "theta_Q = theta_P": 1.5}
PAPER_MODEL = {
    "prior": "hlouskova-soegner-box",
    "units": "paper",
    "gaussian_premia": False,
    "central": False,
}
PAPER_WEIGHTING = Weighting("cue", "iid", centred=False)
NULL = {"theta_P": "theta_Q"}
# The mean and spread of the paper's estimates in its table 1, and then in its table 2. Table 1
# repeats the row of beta_P[X2, X2] for beta_P[X3, X2].
PAPER = {
    "theta_Q[X1]": (8.8660, 3.5008, 1.7127, 1.5225),
    "theta_P[X1]": (1.6610, 1.0643, 1.4298, 0.5370),
    "beta_Q[X1, X1]": (-1.6418, 1.5798, -0.9482, 1.1017),
    "beta_Q[X2, X1]": (0.1817, 0.1299, 0.2760, 0.3184),
    "beta_Q[X3, X1]": (0.0350, 0.0457, 0.0365, 0.0501),
    "beta_Q[X2, X2]": (-1.4731, 1.1478, -1.4434, 1.1585),
    "beta_Q[X3, X2]": (0.0373, 0.0606, 0.0391, 0.0483),
    "beta_Q[X2, X3]": (0.0006, 0.0176, -0.0013, 0.0108),
    "beta_Q[X3, X3]": (-1.5327, 1.2389, -1.3134, 1.0095),
    "beta_P[X1, X1]": (-1.5069, 1.4929, -1.8616, 1.5857),
    "beta_P[X2, X1]": (0.0288, 0.0778, 0.2610, 0.4000),
    "beta_P[X3, X1]": (0.0099, 0.0206, 0.0314, 0.0489),
    "beta_P[X2, X2]": (-1.1194, 1.2938, -1.1592, 1.0613),
    "beta_P[X3, X2]": (np.nan, np.nan, 0.0383, 0.0606),
    "beta_P[X2, X3]": (-0.0015, 0.0104, -0.0010, 0.0231),
    "beta_P[X3, X3]": (-0.9059, 1.1881, -1.3493, 1.2570),
    "B_x[X1, X2]": (0.0623, 0.1652, 0.0769, 0.1328),
    "B_x[X1, X3]": (0.1045, 0.1856, 0.1262, 0.1816),
    "gamma_0": (1.7855, 0.8411, 1.9495, 0.5018),
    "Sigma[X1]": (0.5921, 0.3121, 0.8427, 0.3418),
    "Sigma[X2]": (0.4704, 0.3336, 0.6263, 0.3573),
    "Sigma[X3]": (0.4563, 0.3451, 0.5591, 0.3631),
    "error_var": (0.0113, 0.0047, 0.0106, 0.0049),
}
PAPER_REJECTIONS = {0.01: (1.0, 0.0286), 0.05: (1.0, 0.0476), 0.10: (1.0, 0.0857)}


def truth(theta_q):
    """The second column of the paper's tables."""
    return {
        "B_x": [[0.1, 0.01]],
        "Sigma": [0.7, 1.0, 0.8],
        "beta_I_P": [[0.0], [0.02], [0.01]],
        "beta_J_P": [[0.0, 0.0], [0.01, 0.0]],
        "kappa_P": [1.0, 0.7, 0.7],
        "theta_P": [1.5],
        "beta_I_Q": [[0.0], [0.2], [0.02]],
        "beta_J_Q": [[0.0, 0.0], [0.04, 0.0]],
        "kappa_Q": [1.0, 1.0, 0.8],
        "theta_Q": [theta_q],
        "mean_short_rate": 3.5,
        "error_var": 0.0067,
    }


def problem_on(yields):
    dates = pd.date_range("1970-01-31", periods=len(yields), freq="ME")
    frame = pd.DataFrame(yields, dates, [f"m{months}" for months in MATURITIES])
    panel = ab.YieldPanel.from_frame(frame, units="percent")
    return ab.model("hlouskova-soegner", **PAPER_MODEL)._specification.problem(panel)


def simulate(theta_q, count, rng):
    """(replication, date, maturity), and the true value of everything reported."""
    problem = problem_on(rng.normal(3.5, 1.0, (N_DATES, len(MATURITIES))))
    point = problem.point(truth(theta_q))
    process = problem.process(np.tile(point, (count, 1)))
    states = simulate_history(process, N_DATES + 30, rng)[:, 30:]
    return measure(process, states, MATURITIES, rng), problem.table(point).iloc[0]


@cache
def _template(theta_q):
    """A sampler whose tapes are built once in each worker. Replications swap in their own moments.

    So the box's wide bounds on the mean short rate come from one more sample.
    """
    rng = np.random.default_rng(0)
    conditions = Conditions(problem_on(simulate(theta_q, 1, rng)[0][0]), PAPER_WEIGHTING)
    weights = weigh(conditions.observed, PAPER_WEIGHTING, conditions.labels)
    full, tied = (conditions.criterion(weights, PAPER_WEIGHTING, null) for null in (None, NULL))
    targets = [Target(state, full, relative=True) for state in (full, tied)]
    return Metropolis(targets, jump_between(full, tied, 0.9, rng), CANDIDATES, THIN)


def replicate(theta_q, yields, rng):
    """The quasi-posterior's mean and 90% interval, and numbers for the tests. None if it fails."""
    sampler, started, family = _template(theta_q), time.process_time(), problem_on(yields).family
    observed, states = family.observed_moments(), [target.problem for target in sampler.targets]
    root, weights = np.zeros((27, 27)), weigh(observed, PAPER_WEIGHTING, family.moment_labels)
    root[: weights.rank] = weights.axes.T
    data = {"weighting_root": root, "sample_moments": observed.mean(axis=0)}
    sampler = replace(sampler, targets=[target.with_data(data) for target in sampler.targets])
    arounds = [Normal(x.unconstrain(x.point(truth(theta_q))), np.eye(x.size)) for x in states]
    try:
        draws = sampler.sample(arounds, Run((SWEEPS - BURN_IN) // THIN, BURN_IN // THIN, 1, rng))
    except (ab.AtsmError, np.linalg.LinAlgError):
        return None
    table = states[0].table(draws.points)[list(PAPER)]
    gap = (table["theta_Q[X1]"] - table["theta_P[X1]"]).to_numpy()[None]
    # A chain that never leaves the null does not reject it.
    spreads = np.array([gap.std(), batch_means(gap)]).clip(1e-100)
    wald, by_batch_means = (gap.mean() / spreads) ** 2
    return {
        "mean": table.mean(),
        "low": table.quantile(0.05),
        "high": table.quantile(0.95),
        "wald": wald,
        "by batch means": by_batch_means,
        "null": draws.stats["null"].mean(),
        "least ess": effective_size(draws.points).min(),
        "seconds": time.process_time() - started,
    }


def batch(job):
    """The true values, and each replication's outcome."""
    warnings.simplefilter("ignore", ab.AtsmWarning)
    design, number = job
    theta_q, rng = list(DESIGNS.values())[design], np.random.default_rng([design, number])
    samples, true = simulate(theta_q, BATCH, rng)
    return true, [replicate(theta_q, *pair) for pair in zip(samples, rng.spawn(BATCH), strict=True)]


def _estimates(outcomes, true):
    means, low, high = (
        pd.DataFrame([x[key].to_dict() for x in outcomes]) for key in ("mean", "low", "high")
    )
    covered = (low <= true) & (true <= high)
    return {"bias": means.mean() - true, "spread": means.std(), "90% coverage": covered.mean()}


def tables(run):
    paper, rejections, runs, count = pd.DataFrame(PAPER).T, {}, {}, REPLICATIONS // BATCH
    done = iter(run(batch, [(design, i) for design in range(len(DESIGNS)) for i in range(count)]))
    for number, design in enumerate(DESIGNS):
        trues, batches = zip(*(next(done) for _ in range(count)), strict=True)
        outcomes = [outcome for own in batches for outcome in own if outcome is not None]
        true = trues[0][paper.index]
        columns = {"true": true, "paper's bias": paper[2 * number] - true}
        columns |= {"paper's spread": paper[2 * number + 1]} | _estimates(outcomes, true)
        numbers = pd.DataFrame(outcomes).drop(columns=["mean", "low", "high"])
        for level, theirs in PAPER_REJECTIONS.items():
            rejected = (numbers > stats.chi2.isf(level, 1)).mean()
            rejections[design, level] = {
                "paper": theirs[number],
                "by batch means, as there": rejected["by batch means"],
                "by the draws' spread": rejected["wald"],
            }
        runs[design] = {
            "replications": REPLICATIONS,
            "failed": REPLICATIONS - len(outcomes),
            "least ESS below 400": (~(numbers["least ess"] >= 400)).sum(),
            "median least ESS": round(numbers["least ess"].median(), 1),
            "mean probability of the null": round(numbers["null"].mean(), 3),
            "CPU seconds each": round(numbers["seconds"].mean(), 2),
        }
        title = (
            f"Monte Carlo, {design}: quasi-posterior means, beside the paper's table {number + 1}"
        )
        yield title, pd.DataFrame(columns).rename_axis("parameter").round(3)
    rates = pd.DataFrame(rejections).T.rename_axis(["design", "level"])
    yield "Monte Carlo: rejections of theta_P = theta_Q by the Wald test, beside table 3", rates
    yield "Monte Carlo: the runs", pd.DataFrame(runs).T.rename_axis("design")


if __name__ == "__main__":
    shared.main_of_jobs("monte_carlo")
