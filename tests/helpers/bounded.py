"""Wu and Xia's published model, and plain NumPy versions of what the bounded kernels compute."""

import numpy as np
import pytensor.tensor as pt
from scipy import stats

from atsm_bayes.backend.tape import Tape

ROOT = np.array([[0.416, 0, 0], [-0.3999, 0.2445, 0], [-0.011, 0.0033, 0.039]])
PRICING = {
    "rate_intercept": 13.375,
    "rate_loadings": np.array([1.0, 1.0, 0.0]),
    "drift": np.zeros(3),
    "transition": np.array([[0.9978, 0, 0], [0, 0.9502, 1], [0, 0, 0.9502]]),
    "cov": ROOT @ ROOT.T,
}
DRIFT = np.array([-0.3035, -0.2381, 0.0253])
TRANSITION = np.array(
    [[0.9638, -0.0026, 0.3445], [-0.0226, 0.942, 1.0152], [0.0033, 0.0028, 0.8869]]
)
BOUND = 0.25
#: Shadow rates of -1.6%, -0.1% and 4.4%.
STATES = np.array([[-10.0, -5.0, -0.2], [-10.5, -3.0, 0.0], [-7.0, -2.0, 0.0]])


def evaluated(*outputs):
    tape = Tape(pt.vector(shape=(1,)), list(outputs))
    return tape.split(tape(np.zeros(1)))


def forwards(states, horizons, bound=BOUND, spread=0.0):
    """Wu and Xia's formula, one period after another: (state, horizon)."""
    loading, summed = PRICING["rate_loadings"], np.zeros(3)
    variance, rates = spread**2, []
    for _ in range(max(horizons) + 1):
        convexity = summed @ PRICING["cov"] @ summed / 2400
        gap = PRICING["rate_intercept"] - convexity + states @ loading - bound
        sd = np.sqrt(variance) + 1e-100
        z = (gap / sd).clip(-50, 50)
        rates.append(bound + gap * stats.norm.cdf(z) + sd * stats.norm.pdf(z))
        variance += loading @ PRICING["cov"] @ loading
        loading, summed = loading @ PRICING["transition"], summed + loading
    return np.array(rates).T[:, horizons]


def iterated_filter(y, measure, obs_var, drift, transition, cov, mean, state_cov, iterations):
    """The log-likelihood, with numerical Jacobians of `measure`, which maps rows of states."""
    total, shifts = 0.0, 1e-5 * np.eye(len(mean))
    for t, row in enumerate(y):
        point, seen = mean, ~np.isnan(row)
        for _ in range(iterations + 10 * (t == 0 and iterations > 1)):
            slopes = ((measure(point + shifts) - measure(point - shifts)).T / 2e-5)[seen]
            surprise = (row - measure(point[None])[0])[seen] + slopes @ (point - mean)
            spread = slopes @ state_cov @ slopes.T + np.diag(obs_var[seen])
            gain = np.linalg.solve(spread, slopes @ state_cov).T
            point = mean + gain @ surprise
        total -= np.linalg.slogdet(2 * np.pi * spread)[1] / 2
        total -= surprise @ np.linalg.solve(spread, surprise) / 2
        mean = drift + transition @ point
        state_cov = transition @ (state_cov - gain @ slopes @ state_cov) @ transition.T + cov
    return total
