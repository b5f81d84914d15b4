"""Adrian, Crump and Moench's three steps, under any restrictions on the coefficients."""

from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

from atsm_bayes.backend.linalg.stable import spectral_radius
from atsm_bayes.errors import Flaw, SpecificationError
from atsm_bayes.families.shared.exact.bootstrap import Estimator, run_estimator
from atsm_bayes.families.shared.exact.regressions import Regression, Regressions
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.result import Result
from atsm_bayes.statespace.normals import symmetric_root
from atsm_bayes.support.types import Array

# The model misprices the curve if some yield's typical error is above this many percentage points.
_WORST_ERROR = 0.5
_STEP = 1e-4


def estimate(
    problem: Problem,
    rng: np.random.Generator,
    progress: bool = False,
    *,
    bootstrap: int = 0,
    bias_correction: bool = False,
    executor: Executor | None = None,
) -> Result:
    """No search is involved."""
    elements = problem.space.elements
    for name, numbers in elements.numbers.items():
        if not np.isin(elements.source[numbers], numbers).all():
            raise SpecificationError(
                f"The three steps estimate one parameter at a time, so {name} cannot be tied to "
                "another: fix its elements, or tie them to each other."
            )
    return run_estimator(ThreeSteps(problem), rng, bootstrap, bias_correction, executor, progress)


class ThreeSteps(Estimator):
    def _restricted(self, name: str, left: Array, target: Array, right: Array) -> Array:
        """The parameter that minimises |left (parameter - target) right|."""
        elements = self.problem.space.elements
        numbers = elements.numbers[name].ravel()
        if not elements.restricted[numbers].any():
            return target
        fixed, weights = np.nan_to_num(elements.fixed[numbers]), np.kron(left, right.T)
        basis = 1.0 * (elements.source[numbers, None] == np.intersect1d(elements.free, numbers))
        free = np.linalg.lstsq(weights @ basis, weights @ (target.ravel() - fixed))[0]
        return (fixed + basis @ free).reshape(target.shape)

    def _point(self, regressions: Regressions) -> Array:
        return self.problem.point(self.family.three_steps(regressions, self._restricted))

    def refit(self, regressions: Regressions, table: Array, estimate: Array) -> Array:
        return self._point(regressions)

    def fit(self, regressions: Regressions, rng: np.random.Generator) -> Result:
        self.family.tell_of_interpolation()
        point, slopes = self._point(regressions), []
        for number, (block, own) in enumerate(
            zip(self.family.system.blocks, regressions, strict=True)
        ):
            for nudged in _nudges(own, len(block.dates)):
                others = [*regressions[:number], nudged, *regressions[number + 1 :]]
                slopes.append((self._point(others) - point) / _STEP)
        arrays, problems = self.problem.process(point).arrays, []
        errors = np.where(self.family.periods <= len(self.family.grid), arrays["error_sd"][0], 0.0)
        root = float(spectral_radius(arrays["transition_q"][0]))
        if errors.max() > _WORST_ERROR:
            problems.append(
                Flaw(
                    "pricing",
                    "The estimate misprices the "
                    f"{self.family.panel.maturities[errors.argmax()]}-month yield by "
                    f"{errors.max():.3g} points, and its largest risk-neutral root is {root:.3f}. "
                    "Use fewer factors or smoother yields, or the 'jsz' model.",
                )
            )
        details = {"largest_root_Q": root, "worst_pricing_error": float(errors.max())}
        covariance = np.transpose(slopes) @ slopes
        return Result.of_estimate(point, covariance=covariance, details=details, problems=problems)


def _nudges(regression: Regression, n_dates: int) -> Iterator[Regression]:
    """Small steps along each independent direction of its sampling error, for the delta method."""
    coefficients, root, cov = regression
    errors = symmetric_root(cov).T
    for i, error in enumerate(errors):
        for regressor in np.linalg.inv(root):
            yield Regression(coefficients + _STEP * np.outer(error, regressor), root, cov)
        for j, other in enumerate(errors[: i + 1]):
            change = np.outer(error, other) / np.sqrt(n_dates * (1 + (i == j)))
            yield Regression(coefficients, root, cov + _STEP * (change + change.T))
