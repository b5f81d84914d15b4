"""Compiled block Metropolis-Hastings on a tape, with a reversible jump to a restricted model.

A chain is in the state FREE or TIED. Each has its own coordinates, and two tapes: one from the
coordinates to the log density, its log Jacobian and the free model's point, and one back.
"""

from typing import NamedTuple

import numpy as np

from atsm_bayes.backend.jit import exact_kernel
from atsm_bayes.backend.tape.machine import run
from atsm_bayes.support.types import Array, Indices

FREE, TIED = 0, 1
_LOG_DENSITY, _LOG_JACOBIAN, _POINT = range(3)
# Of sweeps, those that end by trying a jump. Of those, the splits and merges: the rest are leaps.
_JUMP_RATE, _SPLIT_RATE = 0.9, 0.25
_ACCEPTANCE = 0.25
# A split's size is drawn at one of these multiples of its scale: the room for it, with all else
# held still, can be far less than the spread of the gap.
_SPLIT_SIZES = (1.0, 0.1, 0.01)


class State(NamedTuple):
    program: Indices
    constants: Array
    return_program: Indices
    return_constants: Array
    #: The positions in the free model's point of this state's own.
    kept: Indices
    #: Row by row, the directions of the steps. Block b has the rows edges[b] to edges[b + 1].
    axes: Array
    edges: Indices
    #: For each block: the log of its steps' length, and how many it has tried and accepted.
    log_steps: Array
    tried: Array
    accepted: Array


class Jump(NamedTuple):
    """When TIED, point[tied] is point[source], or `value` where the source is negative."""

    tied: Indices
    source: Indices
    value: Array
    scale: Array
    #: Of FREE against TIED, with the two priors' normalising constants.
    log_odds: float


class Leap(NamedTuple):
    """Takes one state's typical set to the other's, by normal approximations to the two.

    The coordinates when TIED are first filled out with standard normals, to the number when FREE.
    A split moves only the tied pair, which the others may leave no room for.
    """

    #: By state: its mean, and the matrix from a deviation in it to one in the other state.
    centres: Array
    maps: Array
    #: log |det| of the map from TIED.
    log_volume: float


@exact_kernel
def split(point: Array, jump: Jump, eta: Array, u: Array) -> Array:
    """Open each gap to 2 u, a share eta of it by moving the tied element. The Jacobian is 2."""
    apart = point.copy()
    for k in range(u.size):
        if jump.source[k] < 0:
            apart[jump.tied[k]] -= 2 * u[k]
        else:
            apart[jump.tied[k]] -= 2 * eta[k] * u[k]
            apart[jump.source[k]] += 2 * (1 - eta[k]) * u[k]
    return apart


@exact_kernel
def merge(point: Array, jump: Jump, eta: Array) -> tuple[Array, Array]:
    """The point and the u that `split` would take to this point."""
    together, u = point.copy(), np.empty(eta.size)
    for k in range(u.size):
        tied, source = jump.tied[k], jump.source[k]
        if source < 0:
            u[k], together[tied] = (jump.value[k] - point[tied]) / 2, jump.value[k]
        else:
            u[k] = (point[source] - point[tied]) / 2
            together[tied] = together[source] = point[tied] + 2 * eta[k] * u[k]
    return together, u


@exact_kernel
def _log_split_density(u: Array, scale: Array) -> float:
    total = -np.inf
    for size in _SPLIT_SIZES:
        term = -np.log(len(_SPLIT_SIZES))
        for k in range(u.size):
            sd = size * scale[k]
            term -= 0.5 * (u[k] / sd) ** 2 + np.log(sd * np.sqrt(2 * np.pi))
        total = np.logaddexp(total, term)
    return total


@exact_kernel
def _try_jump(
    other: State, jump: Jump, present: int, outputs: Array, rng: np.random.Generator
) -> tuple[bool, Array, Array]:
    """Whether to go to the other state, and the coordinates and outputs there."""
    n = jump.tied.size
    eta, u, size = np.empty(n), np.empty(n), _SPLIT_SIZES[int(len(_SPLIT_SIZES) * rng.random())]
    for k in range(n):
        eta[k], u[k] = rng.random(), size * jump.scale[k] * rng.standard_normal()
    if present == TIED:
        point = split(outputs[_POINT:], jump, eta, u)
    else:
        point, u = merge(outputs[_POINT:], jump, eta)
    own, x, found = np.empty(other.kept.size), np.empty(other.kept.size), np.empty(outputs.size)
    for i in range(own.size):
        own[i] = point[other.kept[i]]
    run(other.return_program, other.return_constants, own, x)
    run(other.program, other.constants, x, found)
    for_split = jump.log_odds + n * np.log(2.0) - _log_split_density(u, jump.scale)
    gain = found[_LOG_DENSITY] - found[_LOG_JACOBIAN] - outputs[_LOG_DENSITY]
    gain += outputs[_LOG_JACOBIAN] + (for_split if present == TIED else -for_split)
    return np.log(rng.random()) < gain < np.inf, x, found


@exact_kernel
def _try_leap(
    other: State, leap: Leap, present: int, here: Array, gain: float, rng: np.random.Generator
) -> tuple[bool, Array, Array]:
    """As `_try_jump`. `gain` is the other state's prior log odds, less the log density here."""
    n = leap.centres.shape[1]
    start, end, found = np.empty(n), leap.centres[1 - present].copy(), np.empty(_POINT + n)
    for j in range(n):
        start[j] = here[j] if j < here.size else rng.standard_normal()
        for i in range(n):
            end[i] += leap.maps[present, i, j] * (start[j] - leap.centres[present, j])
    for_split = leap.log_volume
    for filler in start[here.size :] if present == TIED else end[other.kept.size :]:
        for_split += 0.5 * (filler**2 + np.log(2 * np.pi))
    x = end[: other.kept.size].copy()
    run(other.program, other.constants, x, found)
    gain += found[_LOG_DENSITY] + (for_split if present == TIED else -for_split)
    return np.log(rng.random()) < gain < np.inf, x, found


@exact_kernel
def _sweep(
    state: State, x: Array, outputs: Array, relative: bool, tuning: bool, rng: np.random.Generator
) -> tuple[Array, Array]:
    trial, found = np.empty(x.size), np.empty(outputs.size)
    for block in range(state.edges.size - 1):
        if state.edges[block] == state.edges[block + 1]:
            continue
        length, correction = np.exp(state.log_steps[block]), 0.0
        if relative:
            length = 0.01 if rng.random() < 0.9 else 0.005
        for i in range(x.size):
            trial[i] = x[i]
        for row in range(state.edges[block], state.edges[block + 1]):
            z = rng.standard_normal()
            for i in range(x.size):
                trial[i] += length * z * state.axes[row, i] * (abs(x[i]) if relative else 1.0)
        for i in range(x.size if relative else 0):
            # The step back has another spread than the step out.
            if trial[i] != x[i]:
                step = (trial[i] - x[i]) / length
                correction += 0.5 * ((step / x[i]) ** 2 - (step / trial[i]) ** 2)
                correction += np.log(abs(x[i] / trial[i]))
        run(state.program, state.constants, trial, found)
        gain = found[_LOG_DENSITY] - outputs[_LOG_DENSITY] + correction
        accepted = np.log(rng.random()) < gain < np.inf
        if accepted:
            x, trial, outputs, found = trial, x, found, outputs
        state.tried[block] += 1
        state.accepted[block] += accepted
        if tuning:
            state.log_steps[block] += (accepted - _ACCEPTANCE) / np.sqrt(state.tried[block])
    return x, outputs


@exact_kernel
def advance(
    states: tuple[State, State],
    jump: Jump,
    leap: Leap,
    present: int,
    start: Array,
    draws: int,
    thin: int,
    relative: bool,
    tuning: bool,
    rng: np.random.Generator,
) -> tuple[Array, Array, Indices, int]:
    """After every `thin` sweeps: the coordinates, padded with zeros, the log density with the
    point, and the state. Last, the number of jumps."""
    n, x, jumps = states[FREE].kept.size, start.copy(), 0
    outputs = np.empty(_POINT + n)
    run(states[present].program, states[present].constants, x, outputs)
    xs, kept, visited = np.zeros((draws, n)), np.empty((draws, 1 + n)), np.empty(draws, np.int64)
    for draw in range(draws):
        for _ in range(thin):
            x, outputs = _sweep(states[present], x, outputs, relative, tuning, rng)
            if jump.tied.size and rng.random() < _JUMP_RATE:
                other = states[1 - present]
                if relative or rng.random() < _SPLIT_RATE:
                    accepted, there, found = _try_jump(other, jump, present, outputs, rng)
                else:
                    gain = jump.log_odds * (1 if present == TIED else -1) - outputs[_LOG_DENSITY]
                    accepted, there, found = _try_leap(other, leap, present, x, gain, rng)
                if accepted:
                    x, outputs, present, jumps = there, found, 1 - present, jumps + 1
        for i in range(n):
            xs[draw, i], kept[draw, 1 + i] = x[i] if i < x.size else 0.0, outputs[_POINT + i]
        kept[draw, 0], visited[draw] = outputs[_LOG_DENSITY], present
    return xs, kept, visited, jumps
