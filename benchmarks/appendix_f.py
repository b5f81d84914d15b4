"""Hlouskova and Sögner's estimators, as their appendix F gives them, with its flaws.

Only the model's moments come from the library. A vector of parameters is in the order of the
paper's tables. What the paper leaves open is marked as our choice.
"""

from functools import cache

import numpy as np
from scipy import optimize

import atsm_bayes as ab
from benchmarks.moment_designs import TEN, panel_of

N_DATES, CANDIDATES, BURN_IN, SWEEPS = 500, 2000, 5000, 20_000
PAPER_MODEL = {
    "prior": "hlouskova-soegner-box",
    "units": "paper",
    "gaussian_premia": False,
    "central": False,
}
_CELLS = ((1, 1), (2, 1), (3, 1), (2, 2), (3, 2), (2, 3), (3, 3))
NAMES = [
    "theta_Q[X1]",
    "theta_P[X1]",
    *(f"beta_{x}[X{i}, X{j}]" for x in "QP" for i, j in _CELLS),
    *("B_x[X1, X2]", "B_x[X1, X3]", "gamma_0", "Sigma[X1]", "Sigma[X2]", "Sigma[X3]", "error_var"),
]
THETA_Q, THETA_P, GAMMA_0 = 0, 1, 18
_BLOCKS = ([0, 1, 18], range(2, 9), range(9, 15), range(15, 18), range(19, 23))
_LOWER = np.array([0, 0, *[-50, 0, 0, -50, -10, -10, -50] * 2, 0, 0, -np.inf, 0.1, 0.1, 0.1, 0.005])
_UPPER = np.array(
    [np.inf, np.inf, *[-0.1, 10, 10, -0.1, 10, 10, -0.1] * 2, 2, 2, np.inf, 2, 2, 2, 0.025]
)
# Elements whose support is the real axis: the Gaussian factors' betas, and gamma_0.
_REAL = np.isin(range(23), [5, 6, 7, 8, 12, 13, 14, 15, GAMMA_0])
# Our choices: the spread of starts about a true zero, which the paper's table 5 shows to be 0.01;
# that of a split; and how often Nelder-Mead's weights are set.
_ABOUT_ZERO, _SPLIT_SD, _WEIGHTINGS = 0.01, 0.1, 2


@cache
def problem():
    yields = np.random.default_rng(0).normal(3.5, 1.0, (N_DATES, len(TEN)))
    specification = ab.model("hlouskova-soegner", **PAPER_MODEL)._specification
    return specification.problem(panel_of(yields, TEN), with_prior=False)


@cache
def _to_point():
    matrix, labels = np.zeros((23, 23)), problem().labels
    for row, name in enumerate(NAMES):
        own, sign = name.replace("gamma_0", "mean_short_rate"), 1
        if name.startswith("beta"):
            measure, i, j = name[5], name[8], name[12]
            own = f"beta_{'I' if j == '1' else 'J'}_{measure}[X{i}, X{j}]"
            if i == j:
                own, sign = f"kappa_{measure}[X{i}]", -1
        matrix[row, labels.index(own)] = sign
    matrix[THETA_P, labels.index("mean_short_rate")] = 1
    return matrix


def point_of(vectors):
    """The library's parameters."""
    return vectors @ _to_point()


def vector_of(points):
    """The inverse of `point_of`."""
    return points @ np.linalg.inv(_to_point())


@cache
def _moments():
    return problem().tape([problem().family.reduced_form(problem().at_point)])


def _admissible(vectors):
    """Signs, Feller's condition and stationarity, under both measures."""
    x = vectors.T
    sound = (vectors[..., _LOWER >= 0] >= 0).all(axis=-1)
    for theta, (b11, _, _, b22, b32, b23, b33) in ((x[THETA_Q], x[2:9]), (x[THETA_P], x[9:16])):
        sound &= (-b11 * theta >= x[19] ** 2 / 2) & (b22 + b33 < 0) & (b22 * b33 > b32 * b23)
    return sound


def _in_box(vectors, short_yield):
    ratio = (vectors[..., GAMMA_0] + vectors[..., THETA_P]) / short_yield
    inside = ((vectors >= _LOWER) & (vectors <= _UPPER)).all(axis=-1)
    return inside & _admissible(vectors) & (ratio >= 1 / 1.45) & (ratio <= 1.45)


class Sample:
    """The 27 moments of one panel."""

    def __init__(self, yields):
        series = problem().family.with_panel(panel_of(yields, TEN)).observed_moments()
        self.mean = series.mean(axis=0)
        root = np.linalg.qr((series - self.mean) / np.sqrt(len(series)), mode="r")
        self.whitener = np.linalg.inv(root)

    def gaps(self, vectors):
        """The conditions' mean, scaled so that their covariance about it is the identity."""
        return (self.mean - _moments()(point_of(vectors))) @ self.whitener


def distance(gaps, last):
    """T Q, with weights from the conditions' outer products at the gaps `last`."""
    overlap = np.vecdot(gaps, last) ** 2 / (1 + np.vecdot(last, last))
    return N_DATES * (np.vecdot(gaps, gaps) - overlap)


def start(sample, true, rng):
    """Step 1: the best by the unweighted distance of 2,000 points about the truth."""
    kept = np.empty((0, 23))
    while len(kept) < CANDIDATES:
        noise = rng.standard_normal((10 * CANDIDATES, 23))
        spread = np.where(true == 0, _ABOUT_ZERO, np.abs(true))
        drawn = np.where(_REAL, true + spread * noise, true * np.exp(noise))
        tied = rng.random(len(drawn)) < 0.8
        drawn[tied, THETA_P] = drawn[tied, THETA_Q]
        kept = np.vstack([kept, drawn[_in_box(drawn, sample.mean[0])]])[:CANDIDATES]
    return kept[np.nanargmin(((sample.mean - _moments()(point_of(kept))) ** 2).sum(axis=1))]


def chains(samples, starts, rng):
    """Step 2, with a chain for each sample side by side: (sweep, sample, parameter) after burn-in.

    Weights stay fixed within a sweep, and the relative steps are taken as symmetric. The jump is
    the paper's variant that leaves gamma_0 alone, and its merge undoes its split.
    """
    means, whiteners = (np.array([getattr(x, k) for x in samples]) for k in ("mean", "whitener"))
    x, count, kept = np.array(starts), len(samples), []
    gaps = np.vecmat(means - _moments()(point_of(x)), whiteners)

    def propose(trial, last, log_odds=0.0):
        live = np.flatnonzero(_in_box(trial, means[:, 0]) & (log_odds > -np.inf))
        found = np.full_like(gaps, np.nan)
        found[live] = means[live] - _moments()(point_of(trial[live]))
        found = np.vecmat(found, whiteners)
        gain = (distance(gaps, last) - distance(found, last)) / 2 + log_odds
        accepted = np.log(rng.random(count)) < gain
        x[accepted], gaps[accepted] = trial[accepted], found[accepted]

    for sweep in range(SWEEPS):
        last, tied = gaps.copy(), x[:, THETA_P] == x[:, THETA_Q]
        steps = np.where(rng.random(x.shape) < 0.9, 0.01, 0.005) * rng.standard_normal(x.shape)
        for block in _BLOCKS:
            trial = x.copy()
            trial[:, block] += steps[:, block] * np.abs(x[:, block])
            trial[tied, THETA_P] = trial[tied, THETA_Q]
            propose(trial, last)
        eta, trial = rng.random(count), x.copy()
        u = np.where(tied, rng.normal(0, _SPLIT_SD, count), (x[:, THETA_Q] - x[:, THETA_P]) / 2)
        trial[:, THETA_P] += np.where(tied, -2, 2) * eta * u
        trial[:, THETA_Q] = trial[:, THETA_P] + 2 * u * tied
        to_split = np.log(2 * 0.1 / 0.9 * _SPLIT_SD * np.sqrt(2 * np.pi)) + (u / _SPLIT_SD) ** 2 / 2
        tried = rng.random(count) < 0.9
        propose(trial, last, np.where(tried, np.where(tied, to_split, -to_split), -np.inf))
        if sweep >= BURN_IN:
            kept.append(x.copy())
    return np.array(kept)


def _nelder_mead(sample, begin, last, tied=False):
    """With fminsearch's defaults. It is not held to the box, as the paper's table 5 shows."""

    def expanded(x):
        return np.r_[x[0], x] if tied else x

    def objective(x):
        if not _admissible(x := expanded(x)):
            return np.inf
        value = distance(sample.gaps(x), last) / N_DATES
        return value if np.isfinite(value) else np.inf

    found = optimize.minimize(objective, begin[1:] if tied else begin, method="Nelder-Mead")
    return expanded(found.x), N_DATES * found.fun, found.success


def gmm(sample, begin):
    """The estimate, whether its search ended, and two statistics for theta_P = theta_Q."""
    estimate = begin
    for _ in range(_WEIGHTINGS):
        last = sample.gaps(estimate)
        estimate, least, ended = _nelder_mead(sample, estimate, last)
    # The larger theta keeps Feller's condition under both measures.
    tied = np.r_[[estimate[:2].max()] * 2, estimate[2:]]
    tied[GAMMA_0] += estimate[THETA_P] - tied[THETA_P]
    difference = _nelder_mead(sample, tied, last, tied=True)[1] - least

    steps, gaps = np.diag(1e-5 * np.abs(estimate).clip(0.01)), sample.gaps(estimate)
    slopes = (sample.gaps(estimate + steps) - sample.gaps(estimate - steps)) / 2
    weights = np.eye(len(gaps)) - np.outer(gaps, gaps) / (1 + gaps @ gaps)
    inverse = np.linalg.pinv(slopes @ np.linalg.cholesky(weights))
    variance = ((inverse @ (steps[THETA_Q] - steps[THETA_P])) ** 2).sum() / N_DATES
    return estimate, ended, (estimate[THETA_Q] - estimate[THETA_P]) ** 2 / variance, difference
