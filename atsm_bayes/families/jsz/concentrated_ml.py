"""Joslin, Singleton and Zhu's concentrated likelihood.

Least squares gives the physical dynamics, and k_inf_Q and Sigma_e have closed forms. Only the
risk-neutral roots and Sigma_P are searched for, with whatever restrictions rule a closed form out.
"""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import pytensor.tensor as pt

from atsm_bayes.families.shared.exact.bootstrap import Estimator, run_estimator
from atsm_bayes.families.shared.exact.mcse import outcome_of
from atsm_bayes.families.shared.exact.regressions import Regressions
from atsm_bayes.families.shared.exact.surface import End, Surface, distinct, result_of
from atsm_bayes.inference.prior.transforms import Values
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.result import Result
from atsm_bayes.support.types import Array, Tensor

_STARTS = 10


def estimate(
    problem: Problem,
    rng: np.random.Generator,
    progress: bool = False,
    *,
    starts: int | None = None,
    rounds: int = 15,
    bootstrap: int = 0,
    bias_correction: bool = False,
    executor: Executor | None = None,
) -> Result:
    """`rounds` limits the restarts of BFGS in each climb."""
    estimator = Concentrated(problem, starts or _STARTS, rounds)
    return run_estimator(estimator, rng, bootstrap, bias_correction, executor, progress)


@dataclass(frozen=True)
class Concentrated(Estimator):
    starts: int = _STARTS
    rounds: int = 15

    @cached_property
    def _closed(self) -> set[str]:
        """The parameters that need no search."""
        elements = self.problem.space.elements
        touched = elements.restricted.copy()
        touched[elements.source[elements.restricted]] = True
        groups = [("Phi_P", "mean_P"), ("k_inf_Q",), ("Sigma_e",)]
        if touched[np.r_[elements.numbers["lambda_Q"], elements.numbers["Sigma_P"].ravel()]].any():
            # Something must be left to search for.
            groups.pop()
        free = (
            group for group in groups if not any(touched[elements.numbers[x]].any() for x in group)
        )
        return {name for group in free for name in group}

    @cached_property
    def _surface(self) -> Surface:
        moving = np.ones(self.problem.size, dtype=bool)
        for name in self._closed:
            moving[self.problem.space.spans[name]] = False
        return Surface(self.problem, moving, concentrate=self._concentrate)

    def _concentrate(self, point: Tensor, data: Values) -> Tensor:
        space, family = self.problem.space, self.family

        def gaps(point: Tensor) -> Tensor:
            misfits = family.misfits(space.named(point, data))
            return pt.concatenate([gap.ravel() for block, gap, *_ in misfits if block.independent])

        if "k_inf_Q" in self._closed:
            drift = point[space.spans["k_inf_Q"]]
            origin = gaps(drift.set(0.0))
            slope = gaps(drift.set(1.0)) - origin
            point = drift.set(-(origin @ slope) / (slope @ slope))
        if "Sigma_e" in self._closed:
            squares, cells = pt.sqr(gaps(point)).sum(), 0
            for block, _, _, variances, _ in family.misfits(space.named(point, data)):
                if block.independent:
                    squares += len(block.dates) * variances.sum()
                    cells += len(block.dates) * len(block.responses)
            point = point[space.spans["Sigma_e"]].set(pt.sqrt(squares / cells))
        return point

    def maxima(self, regressions: Regressions, rng: np.random.Generator) -> list[End]:
        statistics = self.family.statistics(regressions)
        starts = map(self.problem.point, islice(self.family.guesses(regressions, rng), self.starts))
        return distinct(
            [self._surface.maximise_likelihood(x, statistics, self.rounds) for x in starts]
        )

    def fit(self, regressions: Regressions, rng: np.random.Generator) -> Result:
        statistics, whole = self.family.statistics(regressions), Surface(self.problem)
        ends = self.maxima(regressions, rng)
        return result_of(whole, ends, whole.covariance(ends[0].point, statistics, observed=True)[0])

    def refit(self, regressions: Regressions, table: Array, estimate: Array) -> Array | str:
        start = self.problem.point(
            self.problem.values(estimate) | self.family.dynamics_of(regressions)
        )
        statistics = self.family.statistics(regressions)
        return outcome_of(self._surface.maximise_likelihood(start, statistics, self.rounds))
