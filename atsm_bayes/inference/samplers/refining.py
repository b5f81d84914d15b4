"""Chains of NUTS whose steps are divided where needed, for funnels that no map has removed.

A step that is short enough for the neck of a funnel is several times too short for the rest of it.
"""

from concurrent.futures import ThreadPoolExecutor
from itertools import repeat

import numpy as np

from atsm_bayes.backend.jit import as_input
from atsm_bayes.inference.density import Density
from atsm_bayes.inference.samplers.callbacks import target_of
from atsm_bayes.inference.samplers.chains import Chains, Run
from atsm_bayes.inference.samplers.refining_kernel import STATS, draw
from atsm_bayes.inference.warp import Warp
from atsm_bayes.support.parallel import usable_cores
from atsm_bayes.support.progress import counted
from atsm_bayes.support.types import Array

# Learned coordinates are on the scale of a standard normal's, where a step of about one would do.
_FIRST_STEP = 0.25
# Tuning takes so many rounds. A round of sampling has so many draws, and then heeds an interrupt.
_ROUNDS, _BATCH = 8, 100
# The chains are under way already, and pool what they learn of their one step.
_MOST_TUNE = 80
# About one over the fall in the rate of acceptance for a unit rise in the step's logarithm.
_GAIN = 3.0
# A whole trajectory is held in memory.
_DEEPEST = 14


def run_refining(
    density: Density,
    warp: Warp,
    starts: Array,
    run: Run,
    title: str,
    target_accept: float,
    max_depth: int,
) -> Chains:
    """A chain from each row of `starts`, which are in the warp's coordinates. All share a step."""
    target, z, step = target_of(density.tape, warp), as_input(starts), _FIRST_STEP
    tuning = [-(-min(run.tune, _MOST_TUNE) // _ROUNDS)] * _ROUNDS
    sampling = [min(_BATCH, run.draws - done) for done in range(0, run.draws, _BATCH)]
    rounds = []

    def go_on(start: Array, seed: int, step: float, count: int) -> tuple[Array, Array]:
        drawn = draw(target, start, step, min(max_depth, _DEEPEST), count, seed)
        density.tape.failures.raise_own()
        return drawn

    with ThreadPoolExecutor(usable_cores()) as pool:
        for number, count in enumerate(counted(tuning + sampling, title, run.progress)):
            seeds = run.rng.integers(2**32, size=len(z))
            drawn = pool.map(go_on, z, seeds, repeat(step), repeat(count))
            draws, stats = map(np.array, zip(*drawn, strict=True))
            z = draws[:, -1].copy()
            if number < len(tuning):
                excess = stats[..., STATS.index("acceptance_rate")].mean() - target_accept
                step *= np.exp(_GAIN * excess / np.sqrt(1 + number))
            else:
                rounds.append((draws, stats))
    draws, stats = (np.concatenate(parts, axis=1) for parts in zip(*rounds, strict=True))
    kept = dict(zip(STATS, np.moveaxis(stats, -1, 0), strict=True))
    kept |= {name: kept[name].astype(int) for name in ("tree_depth", "n_steps")}
    return Chains.from_warped(warp, draws, kept | {"diverging": kept["diverging"] > 0})
