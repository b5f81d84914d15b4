"""Effective draws a second: the default model here, and as a state space of pymc-extras.

The peer compiles for eight minutes the first time, and then samples for BUDGET seconds of CPU.
"""

import numpy as np
import pandas as pd

import atsm_bayes as ab
from atsm_bayes.inference.diagnostics import effective_size
from benchmarks.panels import panel
from benchmarks.peers import ask
from benchmarks.shared import main, timed

BUDGET, PEER_TUNE = 180, 150


def row(points, seconds, steps, diverging):
    """`steps` counts the gradients that the kept draws took."""
    least = effective_size(points).min()
    return {
        "chains x draws": " x ".join(map(str, points.shape[:2])),
        "CPU s": round(seconds, 1),
        "least ESS": round(least),
        "ESS a CPU s": float(f"{least / seconds:.3g}"),
        "ESS per 1,000 gradients": float(f"{1000 * least / steps.sum():.3g}"),
        "divergent": f"{diverging.mean():.1%}",
    }


def tables():
    data, model = panel("Bundled US"), ab.model()
    model.sample(data, seed=0, progress=False)  # Neither side is charged for imports or compiling.
    fit, seconds = timed(model.sample, data, seed=1, progress=False)
    problem, stats = model._specification.problem(data), fit.idata.sample_stats
    points = problem.point({name: x.to_numpy() for name, x in fit.idata.posterior.items()})
    positive = np.array(
        [label.startswith(("kappa_gap", "shock_sd", "error_sd")) for label in problem.labels]
    )
    coordinates = np.log(points, where=positive, out=points.copy()).reshape(-1, problem.size)
    peer = ask(
        "sampling",
        y=problem.family.yields,
        periods=problem.family.periods,
        weights=problem.family.weights,
        centre=coordinates.mean(axis=0),
        root=np.linalg.cholesky(np.cov(coordinates.T)),
        tune=PEER_TUNE,
        budget=BUDGET,
    )
    # The chains were stopped at different lengths. The peer is not charged for what is cut off.
    length = np.isfinite(peer["logp"]).sum(axis=1).min()
    kept = {
        name: peer[name][:, :length] for name in ("coordinates", "logp", "n_steps", "diverging")
    }
    per_gradient = peer["seconds"] / peer["gradients"]
    charged = peer["seconds"] - per_gradient * peer["n_steps"][:, length:].sum()
    theirs = np.exp(kept["coordinates"], where=positive, out=kept["coordinates"].copy())
    rows = {
        "atsm-bayes": row(points, seconds, stats["n_steps"].values, stats["diverging"].values),
        "pymc-extras": row(theirs, charged, kept["n_steps"], kept["diverging"]),
    }
    ours = problem.tape(
        [problem.space.log_prior(problem.vector) + problem.family.log_likelihood(problem.at_point)]
    )
    gaps = ours(theirs)[..., 0] + kept["coordinates"][..., positive].sum(axis=-1) - kept["logp"]
    ratio = rows["atsm-bayes"]["ESS a CPU s"] / rows["pymc-extras"]["ESS a CPU s"]
    yield (
        f"The worst of {problem.size} parameters: {ratio:,.0f} times the peer's ESS a second",
        pd.DataFrame.from_dict(rows, orient="index"),
    )
    notes = {
        "CPU s to compile, not counted": f"{peer['compiling']:.0f}",
        "µs a gradient": f"{1e6 * per_gradient:,.0f}",
        "Share of its gradients in warm-up": f"{1 - peer['n_steps'].sum() / peer['gradients']:.0%}",
        "Range of its log density less ours, over its draws": f"{np.ptp(gaps):.0e}",
    }
    yield "The peer's run", pd.Series(notes).to_frame("value")


if __name__ == "__main__":
    main("efficiency", tables)
