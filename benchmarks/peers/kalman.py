"""Other libraries' Kalman likelihoods: for each, its value and the seconds that it takes."""

import sys
import timeit
from time import process_time

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc_extras.statespace.filters.kalman_filter import ConvergentFilter
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter


def extras(y, *arrays):
    inputs = [pt.tensor(shape=array.shape) for array in arrays]
    intercept, design, variances, drift, transition, cov, mean, initial_cov = inputs
    matrices = drift, intercept, transition, design, pt.eye(len(arrays[3])), pt.diag(variances), cov
    loglik = (
        ConvergentFilter(cov_jitter=0.0)
        .build_graph(pt.constant(y), mean, initial_cov, *matrices)[-1]
        .sum()
    )
    function = pytensor.function(inputs, [loglik, *pytensor.grad(loglik, inputs)], trust_input=True)
    return lambda: function(*arrays)[0]


def statsmodels(y, intercept, design, variances, drift, transition, cov, mean, initial_cov):
    peer = KalmanFilter(y.shape[1], len(drift), filter_univariate=True)
    peer.bind(y)
    peer["obs_intercept"], peer["design"], peer["obs_cov"] = intercept, design, np.diag(variances)
    peer["state_intercept"], peer["transition"] = drift, transition
    peer["selection"], peer["state_cov"] = np.eye(len(drift)), cov
    peer.initialize_known(mean, initial_cov)
    return peer.loglike


def main(question, answer):
    gapped, y, *arrays = np.load(question).values()
    exact = [*arrays[:2], np.r_[0.0, arrays[2][1:]], *arrays[3:]]
    peers = {
        "pymc-extras, convergent": extras(y, *arrays),
        "statsmodels": statsmodels(y, *arrays),
        "statsmodels, with gaps": statsmodels(gapped, *arrays),
        "statsmodels, one series exact": statsmodels(y, *exact),
        "statsmodels, one series exact, with gaps": statsmodels(gapped, *exact),
    }
    results = {
        name: (
            float(call()),
            min(timeit.repeat(call, timer=process_time, number=20, repeat=9)) / 20,
        )
        for name, call in peers.items()
    }
    np.savez(answer, **results)


if __name__ == "__main__":
    main(*sys.argv[1:])
