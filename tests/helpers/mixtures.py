"""Small mixture models, and their exact answers by listing every path of components."""

from itertools import product

import numpy as np
from scipy import linalg, special, stats

from atsm_bayes.families.lemke.process import MixtureProcess


def random_system(dates=6, series=3, states=2, components=2, seed=0, gaps=True):
    """The arguments of `mixture_loglik`, by name."""
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(components + 1, states, states))
    covs = (
        (roots @ roots.mT + 0.3 * np.eye(states))
        * 0.1
        * 4.0 ** np.arange(components + 1)[:, None, None]
    )
    y = rng.normal(size=(dates, series))
    if gaps:
        y[1, 0] = y[3] = y[-1, -1] = np.nan
    return {
        "y": y,
        "obs_intercept": 0.3 * rng.normal(size=series),
        "design": rng.normal(size=(series, states)),
        "obs_var": rng.uniform(0.3, 1.0, series),
        "transition": 0.6 * np.eye(states) + 0.2 * rng.normal(size=(states, states)),
        "log_weights": np.log(rng.dirichlet(np.full(components, 4.0))),
        "means": 0.5 * rng.normal(size=(components, states)),
        "covs": covs[:-1],
        "start_mean": rng.normal(size=states),
        "start_cov": covs[-1] / 4.0**components,
    }


class Enumeration:
    """Given its components a sample is jointly normal, so no filter is needed."""

    def __init__(
        self,
        y,
        obs_intercept,
        design,
        obs_var,
        transition,
        log_weights,
        means,
        covs,
        start_mean,
        start_cov,
    ):
        n, m, seen = len(y), len(start_mean), ~np.isnan(y.ravel())
        powers = [np.linalg.matrix_power(transition, k) for k in range(n + 1)]
        effect = np.block(
            [
                [powers[t - s] if s <= t else 0 * transition for s in range(n + 1)]
                for t in range(1, n + 1)
            ]
        )
        read, noise = np.kron(np.eye(n), design)[seen], np.diag(np.tile(obs_var, n)[seen])
        self.paths = np.array(list(product(range(len(log_weights)), repeat=n)))
        log_joint, centres, spreads = [], [], []
        for path in self.paths:
            mean = effect @ np.concatenate([start_mean, *means[path]])
            cov = effect @ linalg.block_diag(start_cov, *covs[path]) @ effect.T
            surprise, total = (
                (y - obs_intercept).ravel()[seen] - read @ mean,
                read @ cov @ read.T + noise,
            )
            gain = np.linalg.solve(total, read @ cov).T
            density = stats.multivariate_normal.logpdf(surprise, cov=total) if seen.any() else 0.0
            log_joint.append(log_weights[path].sum() + density)
            centres.append(mean + gain @ surprise)
            spreads.append(cov - gain @ read @ cov)
        self.loglik = special.logsumexp(log_joint)
        self.weights, self.centres, self.spreads = (
            special.softmax(log_joint),
            np.array(centres),
            np.array(spreads),
        )
        apart = self.centres - self.weights @ self.centres
        #: Given all the data: the mean by date, and the covariance of the flattened path.
        self.mean = (self.weights @ self.centres).reshape(n, m)
        self.cov = np.tensordot(self.weights, self.spreads + apart[:, None] * apart[..., None], 1)
        self.last_cov = self.cov[-m:, -m:]
        self.last_component = np.bincount(self.paths[:, -1], self.weights)

    def cdf(self, position, x):
        """Of one element of the flattened path."""
        sd = np.sqrt(self.spreads[:, position, position])
        return stats.norm.cdf(x[:, None], self.centres[:, position], sd) @ self.weights


def mixture_process(draws=1, degree=1, maturities=(3, 24, 120), kind=MixtureProcess, **changes):
    """Two factors with skewed, correlated, fat-tailed shocks."""
    weights, means = np.array([0.8, 0.2]), np.array([[-0.02, -0.1], [0.08, 0.4]])
    covs = np.array([[[0.04, 0.01], [0.01, 0.05]], [[0.09, -0.1], [-0.1, 1.0]]])
    transition = np.array([[0.95, 0.0], [0.05, 0.7]])
    cov = np.tensordot(weights, covs + means[:, None] * means[..., None], 1)
    arrays = {
        "rate_intercept": 4.0,
        "rate_loadings": np.ones(2),
        "intercept": np.zeros(2),
        "transition": transition,
        "intercept_q": np.full(2, 0.02),
        "transition_q": transition,
        "error_sd": np.full(len(maturities), 0.3),
        "log_weights": np.log(weights),
        "means": means,
        "covs": covs,
        "log_weights_q": np.log(weights),
        "means_q": means + 0.02,
        "start_mean": np.zeros(2),
        "start_cov": linalg.solve_discrete_lyapunov(transition, cov),
        "degree": degree,
    } | changes
    stacked = {name: np.repeat(np.array([x], float), draws, axis=0) for name, x in arrays.items()}
    return kind(stacked, 1, list(maturities), ["1", "2"], [])
