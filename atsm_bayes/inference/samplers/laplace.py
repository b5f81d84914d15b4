"""A normal approximation at each mode that matters, checked by importance sampling."""

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import logsumexp, softmax

from atsm_bayes.errors import EstimationError, Flaw
from atsm_bayes.inference.density import Density
from atsm_bayes.inference.diagnostics import LOWEST_ESS
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.result import Result
from atsm_bayes.inference.samplers.chains import Chains, Run
from atsm_bayes.inference.samplers.modes import WORTH_SAMPLING, Mode, find_modes, mode_table
from atsm_bayes.support.types import Array, Indices

#: Importance weights with a heavier tail than this cannot be relied on (Vehtari and others, 2024).
HIGHEST_PARETO_K = 0.7
_STARTS, _MOST_ROUNDS, _FEWEST = 4, 20, 100
# A draw whose log weight is this far below the median, plus one a parameter, is over a cliff.
_CLIFF = 10.0


def _proposals(
    density: Density, modes: list[Mode], shares: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Indices, Array]:
    """Draws from the normals' mixture, with their modes and log weights. Impossible ones go."""
    kept: list[tuple[Array, Indices, Array]] = []
    used = np.flatnonzero(shares)
    for _ in range(_MOST_ROUNDS):
        if (needed := count - sum(len(free) for free, _, _ in kept)) <= 0:
            free, numbers, weights = (
                np.concatenate(part)[:count] for part in zip(*kept, strict=True)
            )
            return free, numbers, weights
        numbers = rng.choice(len(modes), max(needed + needed // 20, _FEWEST), p=shares)
        free = np.empty((len(numbers), density.size))
        for number in used:
            free[numbers == number] = modes[number].bulk.draw(rng, (numbers == number).sum())
        mixture = [np.log(shares[i]) + modes[i].bulk.log_density(free) for i in used]
        weights = density.values(free) - logsumexp(mixture, axis=0)
        if (possible := np.isfinite(weights)).any():
            sound = weights > np.median(weights[possible]) - _CLIFF - density.size
            kept.append((free[sound], numbers[sound], weights[sound]))
    raise EstimationError(
        "Nearly all of the normal approximation lies where the model is not defined: use NUTS."
    )


def _pareto_k(log_weights: Array) -> float:
    """Of the largest weights. Weights that are all but equal have no tail."""
    if np.ptp(log_weights) < 1e-3:
        return 0.0
    with np.errstate(all="ignore"):
        return float(array_stats.psislw(-log_weights)[1])


def sample(problem: Problem, run: Run, *, starts: int = _STARTS) -> Result:
    """The draws are resampled by their weights if those can be relied on, and are otherwise raw."""
    modes, count = find_modes(problem, run.rng, starts), run.chains * run.draws
    shares = softmax([mode.log_mass for mode in modes])
    shares = np.where(shares < WORTH_SAMPLING, 0.0, shares)
    free, numbers, log_weights = _proposals(
        problem.posterior, modes, shares / shares.sum(), max(count, _FEWEST), run.rng
    )
    weights, k = softmax(log_weights), _pareto_k(log_weights)
    effective, problems = float(1 / (weights**2).sum()), []
    if k <= HIGHEST_PARETO_K and effective >= LOWEST_ESS:
        marks = (run.rng.random() + np.arange(count)) / count
        chosen = run.rng.permutation(weights.cumsum().searchsorted(marks).clip(max=len(free) - 1))
    else:
        chosen = np.arange(count)
        text = (
            f"The normal approximation is rough: its importance weights have a Pareto k of {k:.2f} "
            f"and leave {effective:.0f} effective draws, where {HIGHEST_PARETO_K} at most and "
            f"{LOWEST_ESS} at least would vouch for it. It serves for a first look: use NUTS for "
            "results."
        )
        problems.append(Flaw("approximation", text))
    shape = run.chains, run.draws
    drawn = Chains(free[chosen].reshape(*shape, -1), {"mode": numbers[chosen].reshape(shape) + 1})
    details = {
        "modes": mode_table(problem, modes, shares / shares.sum(), {}, drawn),
        "pareto_k": k,
        "importance_ess": effective,
    }
    return Result("posterior", problem.constrain(drawn.free), drawn.stats, details, problems)
