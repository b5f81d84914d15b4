"""Whole samples simulated from a process, and its long-run features."""

import numpy as np

from atsm_bayes.backend.linalg.stable import spectral_radius
from atsm_bayes.data import YieldPanel
from atsm_bayes.outputs.analysis.draws import ProcessDraws
from atsm_bayes.outputs.analysis.forecast import simulate_states
from atsm_bayes.statespace.process import Process
from atsm_bayes.statespace.surveys import surveys_from
from atsm_bayes.support.types import Array


def simulate_history(process: Process, n_dates: int, rng: np.random.Generator) -> Array:
    """(draw, date, state), from the law of the first date on."""
    first = process.dynamics.draw_initial(rng)
    return np.concatenate(
        [first[:, None], simulate_states(process, first, n_dates - 1, rng)], axis=1
    )


def observe(
    process: Process, states: Array, like: YieldPanel, rng: np.random.Generator, keep: int = 0
) -> YieldPanel:
    """The panel that a process of one draw shows at (1, date, state).

    It has the gaps of `like`, and its first `keep` rows.
    """
    process, drawn = process.surveying(like), {"macro": [np.empty((len(like.dates), 0))]}
    for block in process.blocks:
        drawn.setdefault(block.table, []).append(block.measurement().draw(states, rng)[0])
    drawn["macro"].append(process.known_series(states)[0])
    simulated = {table: np.hstack(columns) for table, columns in drawn.items()}
    new, changes = (np.arange(len(like.dates)) >= keep)[:, None], {}
    for name in ("yields", "macro"):
        frame = like._values(name)
        changes[name] = frame.mask(frame.notna() & new, simulated[name]) if frame.size else frame
    if process.windows:
        layout = list(process.series), process.windows
        changes["surveys"] = surveys_from(simulated["surveys"], like, *layout)
    return like._replace(**changes)


def centre(fitted: ProcessDraws) -> Array:
    """The stationary mean, or the average over the sample in a draw that has none."""
    mean = fitted.process.dynamics.stationary_mean()
    if np.isnan(mean).any():
        return np.where(np.isnan(mean), fitted.states.mean(axis=1), mean)
    return mean


def long_run_features(process: Process) -> dict[str, Array]:
    """By draw: the mean short rate, the mean 10-year spread over it, and a half-life in years."""
    long_run, pricing = process.dynamics.long_run, process.pricing
    rate = long_run(pricing.short_rate())[:, 0]
    with np.errstate(divide="ignore"):
        periods = np.log(0.5) / np.log(spectral_radius(process.arrays["transition"]))
    return {
        "mean_short_rate": rate,
        "mean_spread": long_run(pricing.yields([120]))[:, 0] - rate,
        "half_life": np.where(np.isnan(rate), np.inf, periods) * process.step_months / 12,
    }
