"""Hamilton and Wu's minimum chi-square: least squares on the reduced form, then translation."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle, islice

import numpy as np
import pandas as pd

from atsm_bayes.errors import SpecificationError, notify
from atsm_bayes.families.shared.exact.bootstrap import Estimator, run_estimator
from atsm_bayes.families.shared.exact.family import ExactlyPriced, Guess
from atsm_bayes.families.shared.exact.regressions import Regressions
from atsm_bayes.families.shared.exact.surface import EXACT, End, Surface, distinct, result_of
from atsm_bayes.inference.estimators.tables import chi_square_tests
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.result import Result
from atsm_bayes.support.types import Array

_FEWEST_STARTS, _MOST_STARTS = 15, 30
# A search whose chi-square is within this of the least so far is seen through to its end.
_CLOSE = 25.0
# Short searches in the rugged parameters, for each one that is then seen through in them all.
_SCANS = 10


def estimate(
    problem: Problem,
    rng: np.random.Generator,
    progress: bool = False,
    *,
    starts: int | None = None,
    full_information: bool = False,
    bootstrap: int = 0,
    bias_correction: bool = False,
    executor: Executor | None = None,
) -> Result:
    """With `full_information`, MF12 takes no parameter from a first-stage regression."""
    estimator = MinimumChiSquare(problem, starts, full_information)
    return run_estimator(estimator, rng, bootstrap, bias_correction, executor, progress)


@dataclass(frozen=True)
class MinimumChiSquare(Estimator):
    starts: int | None = None
    full_information: bool = False

    def _first_stage(self, regressions: Regressions, table: Array) -> Guess:
        return {} if self.full_information else self.family.first_stage(regressions, table)

    @cached_property
    def _held(self) -> np.ndarray:
        """Which elements come from the first stage."""
        held = np.zeros(self.problem.size, dtype=bool)
        for name in self._first_stage(self.family.regressions, self.family.system.table):
            held[self.problem.space.spans[name]] = True
        return held

    @cached_property
    def _in_stages(self) -> bool:
        return bool(self._first_stage(self.family.regressions, self.family.system.table))

    @cached_property
    def surface(self) -> Surface:
        if self._held.all():
            raise SpecificationError(
                "The restrictions leave only first-stage parameters: pass full_information=True."
            )
        return Surface(self.problem, ~self._held, slice(int(self._in_stages), None))

    @cached_property
    def _macro_surface(self) -> Surface | None:
        """The first block, in those of the held elements that it depends on."""
        problem, moving = self.problem, self._held.copy()
        for name in ("delta_0", "delta_1m"):
            moving[problem.space.spans.get(name, slice(0))] = False
        return Surface(problem, moving, slice(1)) if moving.any() else None

    def _staged(self, point: Array, regressions: Regressions, table: Array) -> Array:
        """`point`, with its first-stage elements estimated under any restrictions on them."""
        if not self._in_stages:
            return point
        problem = self.problem
        point = problem.point({**problem.values(point), **self._first_stage(regressions, table)})
        if self._macro_surface is None:
            return point
        first = self._macro_surface.minimise_chi_square(point, self.family.statistics(regressions))
        return np.where(self._held, first.point, point)

    @property
    def _just_identified(self) -> bool:
        return self.surface.n_discrepancies <= self.surface.moving.size

    def minima(self, regressions: Regressions, rng: np.random.Generator) -> list[End]:
        """Unless `starts` is given, an exact solution ends the search, or a few that all agree."""
        count = self.starts or _MOST_STARTS
        n_varied = 0 if self._rugged_surface is None else count // 6
        count -= n_varied
        statistics, table = self.family.statistics(regressions), self.family.system.table
        ends, least = list[End](), np.inf
        with np.errstate(all="ignore"):
            for guess in islice(self.family.guesses(regressions, rng), count):
                start = self._staged(self.problem.point(guess), regressions, table)
                ends.append(self.surface.minimise_chi_square(start, statistics, least + _CLOSE))
                least = min(least, ends[-1].loss)
                agreed = len(ends) == _FEWEST_STARTS and all(x.loss < least + 1e-3 for x in ends)
                if self.starts is None and (least < EXACT or agreed):
                    break
            if n_varied and least >= EXACT:
                for start in self._varied(distinct(ends)[0], regressions, rng, n_varied):
                    ends.append(self.surface.minimise_chi_square(start, statistics, least + _CLOSE))
        return distinct(ends)

    @cached_property
    def _rugged_surface(self) -> Surface | None:
        moving = np.zeros(self.problem.size, dtype=bool)
        for name in self.family.rugged:
            moving[self.problem.space.spans[name]] = True
        moving &= ~self._held
        return Surface(self.problem, moving, self.surface.blocks) if moving.any() else None

    def _varied(
        self, best: End, regressions: Regressions, rng: np.random.Generator, count: int
    ) -> list[Array]:
        """The lowest minima in the rugged parameters alone, with the others as in `best`."""
        surface, statistics = self._rugged_surface, self.family.statistics(regressions)
        assert surface is not None
        values, ends = self.problem.values(best.point), [best]
        for guess in islice(self.family.variations(regressions, rng), _SCANS * count):
            start = np.where(self._held, best.point, self.problem.point({**values, **guess}))
            ends.append(surface.descend(start, statistics, steps=20))
        lowest = sorted(distinct(ends), key=lambda end: end.loss)
        return [end.point for end in islice(cycle(lowest), count)]

    def fit(self, regressions: Regressions, rng: np.random.Generator) -> Result:
        ends, statistics = self.minima(regressions, rng), self.family.statistics(regressions)
        best, covariance = ends[0], np.diag(np.full(self.problem.size, np.nan))
        for surface in filter(None, [self._macro_surface, self.surface]):
            part, rank = surface.covariance(best.point, statistics, observed=False)
            covariance[np.ix_(surface.moving, surface.moving)] = part
        result = result_of(self.surface, ends, covariance, chi_square=[end.loss for end in ends])
        freedom = self.surface.n_discrepancies - rank
        result.details |= {
            "tests": chi_square_tests({"chi-square": (float(best.loss), freedom)}),
            "reduced_form": _reduced_form_table(self.problem, regressions, best.point),
        }
        if self._just_identified and best.loss >= EXACT:
            notify(
                f"No parameters of this form reproduce the reduced form: chi-square is "
                f"{best.loss:.3g}, not zero, so the maximum is not certified. If the form is "
                "triangular, the risk-neutral roots may be complex: try form='complex'."
            )
        return result

    def refit(self, regressions: Regressions, table: Array, estimate: Array) -> Array | str:
        end = self.nearest_minimum(regressions, table, estimate)
        if self._just_identified and end.loss >= EXACT:
            return "no exact solution in this form"
        return outcome_of(end)

    def nearest_minimum(self, regressions: Regressions, table: Array, estimate: Array) -> End:
        """By the formula if there is one, and otherwise by a search from `estimate`."""
        statistics, start = self.family.statistics(regressions), estimate
        if (solution := self.family.solution(regressions)) is not None:
            point = self.problem.point(solution)
            if (loss := self.surface.chi_square(point, statistics)) < EXACT:
                return End(point, loss, True)
            start = point if loss < self.surface.chi_square(estimate, statistics) else estimate
        return self.surface.minimise_chi_square(self._staged(start, regressions, table), statistics)


def outcome_of(end: End) -> Array | str:
    return end.point if end.converged else "not converged"


def _reduced_form_table(problem: Problem, regressions: Regressions, point: Array) -> pd.DataFrame:
    """Least squares, its standard errors from the information matrix, and the model's values."""
    family = problem.family
    assert isinstance(family, ExactlyPriced)
    system, names = family.system, [*family.series, *family.portfolios.labels]
    past = (
        f"{name} (-{lag})"
        for lag in range(1, system.lags + 1)
        for name in names[: system.n_dynamic]
    )
    regressors, rows = ["constant", *names, *past], {}
    pairs = family.implied(family.structure(problem.at_point))
    tape = problem.tape([tensor for pair in pairs for tensor in pair])
    implied = iter(tape.split(tape(point)))
    for block, (coefficients, root, cov) in zip(system.blocks, regressions, strict=True):
        own, own_root = next(implied), next(implied)
        own_cov = np.diag(own_root**2) if block.independent else own_root @ own_root.T
        errors = np.sqrt(np.outer(cov.diagonal(), (np.linalg.inv(root) ** 2).sum(axis=0)))
        cov_errors = np.sqrt((np.outer(cov.diagonal(), cov.diagonal()) + cov**2) / len(block.dates))
        for i, response in enumerate(block.responses):
            for j, regressor in enumerate(block.regressors):
                rows[names[response], regressors[regressor]] = (
                    coefficients[i, j],
                    errors[i, j],
                    own[i, j],
                )
            for j in range(i if block.independent else 0, i + 1):
                key = names[response], f"covariance with {names[block.responses[j]]}"
                rows[key] = cov[i, j], cov_errors[i, j], own_cov[i, j]
    index = pd.MultiIndex.from_tuples(rows, names=["equation", "term"])
    return pd.DataFrame(list(rows.values()), index, ["estimate", "se", "implied"])
