"""The Kalman likelihood against its peers, its scaling, and the outputs' speed.

The peers' environment is made in .venv-peers, unless ATSM_PEERS names another one's Python.
"""

import json
import os
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt

import atsm_bayes as ab
from atsm_bayes.analysis.simulation import simulate_history
from atsm_bayes.tape import Tape
from benchmarks.panels import panel
from benchmarks.shared import ROOT, main, seconds_per_call

NINE = [1, 3, 6, 12, 24, 36, 60, 84, 120]


def peers_python():
    folder = ROOT / ".venv-peers"
    if "ATSM_PEERS" not in os.environ and not folder.is_dir():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        packages = ["pymc-extras==0.15.1", "statsmodels", "numba"]
        subprocess.run([folder / "bin" / "pip", "install", "--quiet", *packages], check=True)
    return os.environ.get("ATSM_PEERS", folder / "bin" / "python")


def system(process, n_dates, maturities):
    """The arguments of `kalman_loglik` at a fitted three-factor model, with simulated yields."""
    rng, yields = np.random.default_rng(0), process.loadings(maturities)
    sd = np.full(len(maturities), process.arrays["error_sd"].mean())
    y = yields.at(simulate_history(process, n_dates, rng))[0] + rng.normal(
        0, sd, (n_dates, len(sd))
    )
    names = ("intercept", "transition", "shock_cov", "initial_mean", "initial_cov")
    return [y, yields.intercept[0], yields.slope[0], sd**2, *(process.arrays[n][0] for n in names)]


def ours(y, *arrays):
    """The op's value and its gradient in every parameter, called from Python."""
    point, ends = np.concatenate([a.ravel() for a in arrays]), np.cumsum([a.size for a in arrays])
    x = pt.vector(shape=point.shape)
    parts = [x[end - a.size : end].reshape(a.shape) for a, end in zip(arrays, ends, strict=True)]
    loglik = ab.ops.kalman_loglik(y, *parts)
    tape = Tape(x, [loglik, pytensor.grad(loglik, x)])
    return lambda: tape(point)[0]


def against_peers(process):
    y, *arrays = system(process, 444, NINE)
    gapped = np.where(np.random.default_rng(1).random(y.shape) < 0.05, np.nan, y)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "system.npz", gapped, y, *arrays)
        command = [peers_python(), "-W", "ignore", Path(__file__).with_name("peers.py"), path]
        peers = json.loads(subprocess.check_output(command, text=True).splitlines()[-1])
    rows = {}
    for name, (value, seconds) in peers.items():
        call = ours(gapped if "gaps" in name else y, *arrays)
        own = seconds_per_call(call, rounds=9)
        rows[name] = {
            "computes": "value" if "statsmodels" in name else "value and gradient",
            "its µs": round(1e6 * seconds),
            "our µs": round(1e6 * own),
            "ratio": round(seconds / own, 1),
            "relative gap in value": f"{abs(value / call() - 1):.0e}",
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def scaling(process):
    rows = {}
    for n_dates, maturities in ((444, NINE), (4440, NINE), (444, list(range(1, 121)))):
        call = ours(*system(process, n_dates, maturities))
        seconds = seconds_per_call(call, calls=50)
        tracemalloc.start()
        call()
        rows[f"{n_dates} x {len(maturities)}"] = (
            round(1e6 * seconds),
            tracemalloc.get_traced_memory()[1] // 1000,
        )
        tracemalloc.stop()
    return pd.DataFrame.from_dict(rows, orient="index", columns=["µs", "peak kB"])


def tables():
    data, model = panel("Bundled US"), ab.model()
    fit = model.sample(data, seed=1, progress=False)
    process = fit._fitted.process.take([0])
    yield (
        "The Kalman likelihood and gradient: 444 dates, 9 yields, 3 factors",
        against_peers(process),
    )
    yield "Scaling in dates and maturities", scaling(process)

    problem = model._specification.problem(data)
    free = problem.unconstrain(
        problem.point({k: x[0, 0].to_numpy() for k, x in fit.idata.posterior.items()})
    )
    kalman = ours(*system(process, len(data.dates), data.maturities.tolist()))
    seconds = {
        "The default model's log density and gradient": seconds_per_call(
            lambda: problem.posterior.tape(free)
        ),
        "Its Kalman kernel alone": seconds_per_call(kalman),
        "4,000 forecast paths of 12 months": seconds_per_call(lambda: fit.forecast(12), 1, 3),
        "4,000 premium histories": seconds_per_call(
            lambda: ab.Fit(fit._record).term_premium(), 1, 3
        ),
    }
    earlier = model.sample(data.select(end="2022-06"), seed=1, progress=False)
    seconds["Updating a fit by three months"] = seconds_per_call(lambda: earlier.update(data), 1, 3)
    yield (
        "The default model on 393 dates and 8 yields",
        (1000 * pd.Series(seconds)).round(3).to_frame("ms"),
    )


if __name__ == "__main__":
    main("speed", tables)
