"""Chen and Scott's direct maximum likelihood, started from the minima of chi-square."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from atsm_bayes.families.shared.exact.bootstrap import Estimator, run_estimator
from atsm_bayes.families.shared.exact.mcse import MinimumChiSquare, outcome_of
from atsm_bayes.families.shared.exact.regressions import Regressions
from atsm_bayes.families.shared.exact.surface import EXACT, Surface, distinct, result_of
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.result import Result
from atsm_bayes.support.types import Array

_MOST_CLIMBS = 4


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
    """`starts` are those of minimum chi-square, whose best few minima are climbed from."""
    estimator = ChenScott(problem, starts, rounds)
    return run_estimator(estimator, rng, bootstrap, bias_correction, executor, progress)


@dataclass(frozen=True)
class ChenScott(Estimator):
    starts: int | None
    rounds: int

    @cached_property
    def _first(self) -> MinimumChiSquare:
        return MinimumChiSquare(self.problem, self.starts)

    @cached_property
    def _surface(self) -> Surface:
        return Surface(self.problem)

    def fit(self, regressions: Regressions, rng: np.random.Generator) -> Result:
        surface, statistics = self._surface, self.family.statistics(regressions)
        ends = distinct(
            [
                surface.maximise_likelihood(end.point, statistics, self.rounds)._replace(
                    hits=end.hits
                )
                for end in self._first.minima(regressions, rng)[:_MOST_CLIMBS]
            ]
        )
        covariance = surface.covariance(ends[0].point, statistics, observed=True)[0]
        return result_of(surface, ends, covariance)

    def refit(self, regressions: Regressions, table: Array, estimate: Array) -> Array | str:
        end = self._first.nearest_minimum(regressions, table, estimate)
        statistics = self.family.statistics(regressions)
        if self._surface.chi_square(end.point, statistics) < EXACT:
            return end.point
        return outcome_of(self._surface.maximise_likelihood(end.point, statistics, self.rounds))
