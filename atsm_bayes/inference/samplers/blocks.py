"""Block Metropolis-Hastings on any density: one sweep updates each block in turn."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from atsm_bayes.errors import SpecificationError, unknown_name
from atsm_bayes.inference.density import Density
from atsm_bayes.inference.normal import Normal
from atsm_bayes.inference.samplers.tailoring import Annealing, Conditional, Newton, StudentT
from atsm_bayes.support.types import Array, Indices

# With random blocks, the chance that the next element opens a new one (Chib and Ramamurthy, 2010).
_NEW_BLOCK = 0.2


class Block(NamedTuple):
    """Moves are along `axes`. Under the normal approximation, dual @ (x - centre) is standard."""

    elements: Indices
    axes: Array
    dual: Array


class BlockSampler(ABC):
    """`groups` are the fixed blocks, as positions. Acceptance is reported by them in any case.

    With `decorrelate`, a block's move carries the later blocks along their regression on it. The
    blocks are then independent under the normal approximation, and mix far faster.
    """

    def __init__(
        self,
        density: Density,
        around: Normal,
        groups: Sequence[Indices],
        *,
        random: bool,
        decorrelate: bool,
    ) -> None:
        self.density, self.centre, self.groups, self.random = density, around.centre, groups, random
        self._whitening, self._directions = np.linalg.inv(around.root), np.eye(density.size)
        if decorrelate:
            order = np.concatenate(groups)
            self._directions[:, order] = around.root @ np.linalg.qr(around.root[order].T)[0]
        self.blocks = [self._block(group) for group in groups]

    def _block(self, elements: Indices) -> Block:
        directions = self._directions[:, elements]
        basis, upper = np.linalg.qr(self._whitening @ directions)
        return Block(elements, directions @ np.linalg.inv(upper), basis.T @ self._whitening)

    def split(self, block: Block, x: Array) -> tuple[Conditional, Array]:
        """The block's conditional density, and its present position within that."""
        u = block.dual @ (x - self.centre)
        return Conditional(self.density, x - block.axes @ u, block.axes), u

    @abstractmethod
    def propose(
        self, block: Block, conditional: Conditional, u: Array, rng: np.random.Generator
    ) -> tuple[Array, float]:
        """A new position, and the log ratio of the reverse proposal's density to this one's."""

    def learn(self, block: Block, accepted: bool) -> None:
        """Called after each update while tuning."""
        return

    def sweep(
        self, x: Array, value: float, rng: np.random.Generator, tuning: bool = False
    ) -> tuple[Array, float, Array]:
        """The next position and log density, and the share of each group that moved."""
        blocks, moved = self.blocks, np.zeros(len(x))
        if self.random:
            cuts = 1 + np.flatnonzero(rng.random(len(x) - 1) < _NEW_BLOCK)
            blocks = [self._block(part) for part in np.split(rng.permutation(len(x)), cuts)]
        for block in blocks:
            conditional, u = self.split(block, x)
            trial, correction = self.propose(block, conditional, u, rng)
            height = conditional.value(trial)
            if accepted := height - value + correction > -rng.standard_exponential():
                x, value, moved[block.elements] = conditional.at(trial), height, 1.0
            if tuning:
                self.learn(block, accepted)
        return x, value, np.array([moved[group].sum() / len(group) for group in self.groups])


class Tailored(BlockSampler):
    """Multivariate-t proposals from each conditional mode and its curvature."""

    def __init__(
        self,
        *arguments: Any,
        tailoring: str = "newton",
        df: float = 5.0,
        annealing: Mapping[str, float] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(*arguments, **options)
        self.tailor = make_tailor(tailoring, df, annealing)

    def propose(
        self, block: Block, conditional: Conditional, u: Array, rng: np.random.Generator
    ) -> tuple[Array, float]:
        proposal: StudentT = self.tailor(conditional, rng)
        trial = proposal.draw(rng)
        return trial, proposal.log_kernel(u) - proposal.log_kernel(trial)


def make_tailor(
    tailoring: str, df: float, annealing: Mapping[str, Any] | None
) -> Newton | Annealing:
    if tailoring not in ("newton", "annealing"):
        raise unknown_name("tailoring", tailoring, ("newton", "annealing"))
    if not df > 0:
        raise SpecificationError(f"df is {df}: give positive degrees of freedom.")
    if tailoring == "newton":
        if annealing:
            raise SpecificationError("Annealing's settings need tailoring='annealing': add it.")
        return Newton(df)
    known = [field.name for field in fields(Annealing)][1:]
    for name in annealing or {}:
        if name not in known:
            raise unknown_name("setting of annealing:", name, known)
    return Annealing(df, **(annealing or {}))


class RandomWalk(BlockSampler):
    """Normal steps whose covariance is `scale` times the inverse curvature.

    With no `scale`, each block's is tuned until about three in ten of its steps are accepted.
    """

    def __init__(self, *arguments: Any, scale: float | None = None, **options: Any) -> None:
        super().__init__(*arguments, **options)
        if scale is not None and not scale > 0:
            raise SpecificationError(f"scale is {scale}: give a positive number, or leave it out.")
        self._scale = scale
        self._log_steps, self._updates = np.zeros((2, self.density.size))

    def propose(
        self, block: Block, conditional: Conditional, u: Array, rng: np.random.Generator
    ) -> tuple[Array, float]:
        if self._scale is not None:
            return u + np.sqrt(self._scale) * rng.standard_normal(len(u)), 0.0
        step = 2.38 / np.sqrt(len(u)) * np.exp(self._log_steps[block.elements].sum() / len(u))
        return u + step * rng.standard_normal(len(u)), 0.0

    def learn(self, block: Block, accepted: bool) -> None:
        self._updates[block.elements] += 1
        self._log_steps[block.elements] += (accepted - 0.3) * self._updates[block.elements] ** -0.6
