"""Chains of block Metropolis-Hastings, with jumps between a model and a restriction of it."""

import copy
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from atsm_bayes.backend.jit import as_input
from atsm_bayes.errors import SpecificationError
from atsm_bayes.families.shared.moments.criterion import scatter
from atsm_bayes.families.shared.moments.sweeps import FREE, TIED, Jump, Leap, State, advance
from atsm_bayes.inference.density import Density, behind_walls
from atsm_bayes.inference.normal import Normal
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.samplers.blocks import RandomWalk
from atsm_bayes.inference.samplers.chains import Run, dispersed_start
from atsm_bayes.inference.samplers.metropolis import block_positions
from atsm_bayes.support.parallel import usable_cores
from atsm_bayes.support.progress import counted
from atsm_bayes.support.types import Array, Indices

# In the first of them each chain tunes in both states, since it may never jump to one unaided.
_TUNING_STAGES, _STAGES_APART = 10, 7
_DRAWING_STAGES = 20
# Prior draws that measure a truncated prior's mass, to within about half a percent.
_PRIOR_DRAWS = 20_000
_NO_JUMP = Jump(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros(0), 0.0)


class Target:
    """One state's tapes. With `relative`, its coordinates are the parameters themselves."""

    def __init__(self, problem: Problem, full: Problem, relative: bool) -> None:
        self.problem, self.relative, vector = problem, relative, problem.vector
        space, numbers = problem.space, full.space.elements.free
        free = space.unconstrain(vector, problem.data)
        values, log_jacobian = problem.graph.values, space.constrain(vector, problem.data)[2]
        log_density = problem.graph.log_prior + problem.graph.log_likelihood
        if relative:
            values, log_jacobian = problem.at_point, pt.zeros(())
            log_density = space.log_prior(vector) + problem.family.log_likelihood(values)
            walls = [*space.walls(vector, values), *problem.family.admissible(values)]
            log_density = behind_walls(log_density, [pt.all(abs(free) < np.inf), *walls])
        point = pt.concatenate([values[name].ravel() for name in space.spans])[numbers]
        self.tape = problem.tape([log_density, log_jacobian, point])
        self.back = problem.tape([vector if relative else free])
        self.density = None if relative else problem.posterior
        self.kept = np.searchsorted(numbers, space.elements.free)
        own = block_positions(full).values()
        self.groups = [np.flatnonzero(np.isin(self.kept, group)) for group in own]

    def with_data(self, arrays: Mapping[str, Array]) -> "Target":
        """The same function of other data, at no cost."""
        other = copy.copy(self)
        other.tape = self.tape.with_data(arrays)
        other.density = self.density and Density(self.density.tape.with_data(arrays))
        return other

    def state(self, around: Normal) -> State:
        """With steps shaped by `around`. Each block then carries the later ones along with it."""
        sizes = np.array([group.size for group in self.groups])
        axes = np.eye(self.kept.size)[np.concatenate(self.groups)]
        if self.density is not None:
            groups = [group for group in self.groups if group.size]
            walk = RandomWalk(self.density, around, groups, random=False, decorrelate=True)
            axes = np.hstack([block.axes for block in walk.blocks]).T
        tapes = self.tape.program, self.tape.constants, self.back.program, self.back.constants
        edges, log_steps = np.append(0, sizes.cumsum()), -0.5 * np.log(sizes.clip(1))
        return State(
            *tapes, self.kept, as_input(axes), edges, log_steps, *np.zeros((2, sizes.size))
        )

    def begin(self, around: Normal, candidates: int, rng: np.random.Generator) -> Array:
        """A draw from `around` or, as in the paper, the best of a random search about it."""
        if self.density is not None:
            return around.centre + around.root @ dispersed_start(self.density, around, rng)
        points = self.problem.constrain(scatter(around.centre[None], candidates, rng))
        heights = self.tape(points)[:, 0]
        if not np.isfinite(heights).any():
            return self.problem.constrain(around.centre)
        return points[np.nanargmax(heights)]


def jump_between(
    full: Problem, tied: Problem, probability: float, rng: np.random.Generator
) -> Jump:
    """The move, for this prior probability of `tied`. Each chain scales it for itself."""
    numbers, elements = full.space.elements.free, tied.space.elements
    lost = np.setdiff1d(numbers, elements.free)
    value = elements.fixed[lost]
    source = np.where(np.isnan(value), np.searchsorted(numbers, elements.source[lost]), -1)
    if np.unique(source[source >= 0]).size < (source >= 0).sum():
        raise SpecificationError("A jump ties parameters in pairs: tie only one to each in null.")
    # Truncation takes a different share from each prior, and each must integrate to one.
    full_tries, tied_tries = (each.draw_prior(rng, _PRIOR_DRAWS)[1] for each in (full, tied))
    log_odds = float(np.log((1 - probability) / probability * full_tries / tied_tries))
    return Jump(np.searchsorted(numbers, lost), source, value, np.ones(lost.size), log_odds)


def leap_between(targets: Sequence[Target], arounds: Sequence[Normal]) -> Leap:
    """Triangular roots, with the shared parameters first, keep each near its own quantile."""
    n, shared = arounds[FREE].centre.size, targets[-1].kept
    order = np.r_[shared, np.setdiff1d(np.arange(n), shared)]
    centres, roots = np.zeros((2, n)), np.array([np.eye(n)] * 2)
    for state, rows in ((FREE, order), (TIED, np.arange(shared.size))):
        around = arounds[min(state, len(arounds) - 1)]
        upper = np.linalg.qr(around.root[rows].T, mode="r")
        roots[state][rows, : rows.size] = upper.T * np.sign(upper.diagonal())
        centres[state, : rows.size] = around.centre
    maps = roots[::-1] @ np.linalg.inv(roots)
    return Leap(centres, as_input(maps), float(np.linalg.slogdet(maps[TIED])[1]))


class Chain:
    """Starts in the state `present`."""

    def __init__(
        self,
        sampler: "Metropolis",
        arounds: Sequence[Normal],
        present: int,
        rng: np.random.Generator,
    ) -> None:
        self.targets, self.arounds = sampler.targets, list(arounds)
        self.present, self.rng = present, rng
        self.apart = sampler.jump is not None and not self.targets[FREE].relative
        #: The latest coordinates in each state.
        self.xs = {
            state: self.targets[state].begin(arounds[state], sampler.candidates, rng)
            for state in ((FREE, TIED) if self.apart else (present,))
        }
        self.states = [target.state(x) for target, x in zip(self.targets, arounds, strict=True)]
        self.jump, self._history = _NO_JUMP, [list[Array]() for _ in arounds]
        if (jump := sampler.jump) is not None:
            points = self.targets[FREE].problem.constrain(arounds[FREE].draw(rng, 200))
            other = np.where(jump.source < 0, jump.value, points[:, jump.source])
            gaps = np.abs(other - points[:, jump.tied])
            self.jump = jump._replace(scale=np.nanmedian(gaps, axis=0).clip(1e-8))

    def tune(self, stage: int, sweeps: int) -> None:
        if self.apart and stage < _STAGES_APART:
            for _ in (FREE, TIED):
                self.present = 1 - self.present
                self.advance(_NO_JUMP, sweeps, 1, True)
        else:
            self.advance(self.jump, sweeps, 1, True)

    def advance(
        self, jump: Jump, draws: int, thin: int, tuning: bool
    ) -> tuple[Array, Array, Indices, Array, int]:
        """As `sweeps.advance`, with each block's acceptance rate before the number of jumps."""
        for state in self.states:
            state.tried[:] = state.accepted[:] = 0.0
        xs, kept, visited, jumps = advance(
            (self.states[FREE], self.states[-1]),
            jump,
            leap_between(self.targets, self.arounds),
            self.present,
            as_input(self.xs[self.present]),
            draws,
            thin,
            self.targets[FREE].relative,
            tuning,
            self.rng,
        )
        for target in self.targets:
            target.tape.failures.raise_own()
            target.back.failures.raise_own()
        self.present = int(visited[-1])
        self.xs[self.present] = xs[-1, : self.targets[self.present].kept.size]
        for which, target in enumerate(self.targets if tuning else ()):
            self._history[which].append(xs[visited == which, : target.kept.size])
        tried, accepted = np.sum([(state.tried, state.accepted) for state in self.states], axis=0)
        return xs, kept, visited, accepted / tried.clip(1), jumps

    def learn(self) -> None:
        """Shape the steps by the later half of the tuning draws, shrunk toward the last shape."""
        for which, (target, around) in enumerate(zip(self.targets, self.arounds, strict=True)):
            draws = np.vstack(self._history[which][len(self._history[which]) // 2 :])
            if target.relative or len(draws) < 10 * target.kept.size:
                continue
            seen = Normal.of(draws)
            rows = np.vstack([np.sqrt(0.9) * seen.root.T, np.sqrt(0.1) * around.root.T])
            self.arounds[which] = Normal(seen.centre, np.linalg.qr(rows, mode="r").T)
            log_steps = self.states[which].log_steps
            self.states[which] = target.state(self.arounds[which])._replace(log_steps=log_steps)


class Draws(NamedTuple):
    points: Array  # (chain, draw, element)
    free: Array  # likewise, but meaningful only with no jump and no relative steps
    stats: dict[str, np.ndarray]
    jumps: int


@dataclass(frozen=True)
class Metropolis:
    """`targets` are for the free state and, with a `jump`, the tied one."""

    targets: Sequence[Target]
    jump: Jump | None
    candidates: int
    thin: int

    def sample(self, arounds: Sequence[Normal], run: Run) -> Draws:
        """From a normal approximation to each state. Chains start in each state by turns."""
        thin, rngs = self.thin, run.rng.spawn(run.chains)
        chains = [Chain(self, arounds, i % len(arounds), rng) for i, rng in enumerate(rngs)]
        tuning = _stages(run.tune * thin, _TUNING_STAGES)
        stages, parts = tuning + _stages(run.draws, _DRAWING_STAGES), []

        def step(stage: int, chain: Chain) -> tuple[Any, ...]:
            if stage >= len(tuning):
                return chain.advance(chain.jump, stages[stage], thin, False)
            chain.tune(stage, stages[stage])
            if stage < len(tuning) - 1:
                chain.learn()
            return ()

        with ThreadPoolExecutor(min(run.chains, usable_cores())) as pool:
            for stage in counted(range(len(stages)), "Sweeps", run.progress):
                if any(outcomes := list(pool.map(partial(step, stage), chains))):
                    parts.append([np.array(part) for part in zip(*outcomes, strict=True)])
        xs, kept, visited, rates, jumps = zip(*parts, strict=True)
        rows, lengths = np.concatenate(kept, axis=1), [part.shape[1] for part in visited]
        stats = {"lp": rows[..., 0], "accepted": np.stack(rates, axis=1).repeat(lengths, axis=1)}
        if self.jump is not None:
            stats["null"] = np.hstack(visited) == TIED
        return Draws(rows[..., 1:], np.concatenate(xs, axis=1), stats, int(np.sum(jumps)))


def _stages(total: int, count: int) -> list[int]:
    return [part.size for part in np.array_split(np.empty(total, bool), count) if part.size]
