"""A linear instrumental-variables problem, for which GMM has a closed form."""

import numpy as np

from atsm_bayes.moments import MomentModel

TRUTH = np.array([1.0, 0.12])


def iv_data(n=200, seed=0, persistence=0.0):
    rng = np.random.default_rng(seed)
    shocks = rng.standard_normal((n, 5))
    for t in range(1, n):
        shocks[t] += persistence * shocks[t - 1]
    z = np.column_stack([np.ones(n), shocks[:, :3]])
    x = np.column_stack([np.ones(n), z[:, 1:] @ [0.8, 0.5, 0.3] + shocks[:, 3]])
    error = (0.6 * shocks[:, 3] + shocks[:, 4]) * (0.5 + 0.5 * np.abs(z[:, 1]))
    return {"y": x @ TRUTH + error, "x": x, "z": z}


def iv_conditions(values):
    return values["z"] * (values["y"] - values["x"] @ values["b"])[:, None]


def iv_model(data, sigma=100.0, **options):
    prior = {"b": {"distribution": "normal", "mu": 0.0, "sigma": sigma}}
    return MomentModel(iv_conditions, data, prior, sizes={"b": 2}, **options)


def newey_west(series, lags=0, centred=True):
    series = series - centred * series.mean(axis=0)
    total = series.T @ series
    for lag in range(1, lags + 1):
        cross = series[lag:].T @ series[:-lag]
        total += (1 - lag / (lags + 1)) * (cross + cross.T)
    return total / len(series)


def linear_gmm(data, weight):
    """The estimate, (G'WG)^-1 / n and n h'Wh."""
    y, x, z = data.values()
    slopes, target = z.T @ x / len(y), z.T @ y / len(y)
    inverse = np.linalg.inv(slopes.T @ weight @ slopes)
    b = inverse @ slopes.T @ weight @ target
    return b, inverse / len(y), len(y) * (target - slopes @ b) @ weight @ (target - slopes @ b)


def iterated_weight(data, lags=0):
    weight = np.eye(data["z"].shape[1])
    for _ in range(50):
        series = iv_conditions(data | {"b": linear_gmm(data, weight)[0]})
        weight = np.linalg.inv(newey_west(series, lags))
    return weight
