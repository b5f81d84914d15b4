"""The criterion whose means and covariance are the model's own, for a sample of the data's length.

Sample moments of persistent series are far from their population values, and one sample says
little about their covariance. With weights that move with the parameters, the criterion needs
their log determinant: without it, any model would do that made the moments noisy enough.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import stats

from atsm_bayes.backend.kernel_op import KernelOp
from atsm_bayes.backend.tape import Tape, building
from atsm_bayes.data import YieldPanel
from atsm_bayes.errors import Flaw, SpecificationError, notify
from atsm_bayes.families.base import Labelled
from atsm_bayes.families.shared.moments.criterion import CANDIDATES, Conditions, Criterion
from atsm_bayes.families.shared.moments.family import MomentFamily
from atsm_bayes.families.shared.moments.normal_kernel import normal_terms
from atsm_bayes.families.shared.moments.weighting import Weighting, Weights, independent_dates
from atsm_bayes.inference.prior.parameters import Coords
from atsm_bayes.inference.prior.transforms import Values
from atsm_bayes.inference.problem import Problem
from atsm_bayes.support.types import Array, Tensor

_NORMAL = KernelOp(normal_terms, "gap(q), cov(q,q) -> log_density()", returns_gradient=True)
# A distance that the model would give less often than this is far beyond chance.
_MISFIT = 1e-6


def sample_arrays(family: MomentFamily, ridge: float) -> dict[str, Array]:
    """All that the criterion takes from the data.

    The ridge is sized by the sample: the model's own variances would grow to excuse any misfit.
    """
    series = family.observed_moments()
    assert series is not None
    variances = series.var(axis=0) / independent_dates(series)
    return {"sample_moments": family.statistics(family.yields), "ridge": ridge * variances}


class FiniteSample(Criterion):
    """Its log-likelihood is -(h' C^-1 h + log det C) / 2, for the model's covariance C of h."""

    def with_panel(self, panel: YieldPanel) -> Self:
        return type(self)(self.settings._replace(family=self.inner.with_panel(panel)), panel)

    @cached_property
    def _arrays(self) -> dict[str, Array]:
        return sample_arrays(self.inner, self.weighting.ridge)

    @property
    def all_coords(self) -> Coords:
        return dict(super().all_coords) | {"statistic": range(len(self._arrays["sample_moments"]))}

    def data(self) -> Labelled:
        dims = {"sample_moments": ("statistic",), "ridge": ("moment",)}
        return {name: (dims[name], array) for name, array in self._arrays.items()}

    def log_likelihood(self, values: Values) -> Tensor:
        observed = values["sample_moments"]
        blocks = self.inner.sampling_law(values, observed, values["ridge"])
        return sum(_NORMAL(observed[own] - mean, cov) for own, mean, cov in blocks)


class FiniteSampleConditions(Conditions):
    """No weights are estimated, so those that it hands on are a placeholder."""

    kind = FiniteSample

    @property
    def name(self) -> str:
        return "finite-sample"

    @property
    def _no_weights(self) -> Weights:
        unit = np.eye(len(self.labels))
        return Weights(unit, 0 * unit, 0)

    def settle(
        self, target: str, rng: np.random.Generator, starts: int | None
    ) -> tuple[Weights, Array | None, list[Flaw]]:
        return self._no_weights, None, []

    def own_criterion(self, null: Any = None) -> Problem:
        """With any further restrictions in `null`."""
        return self.criterion(self._no_weights, self.weighting, null)

    @cached_property
    @building()
    def _law(self) -> Tape:
        arrays, size = sample_arrays(self.family, self.weighting.ridge), len(self.labels)
        held = {pt.vector(name, shape=array.shape): array for name, array in arrays.items()}
        mean, cov = pt.zeros(size), pt.zeros((size, size))
        for block in self.family.sampling_law(self.problem.at_point, *held):
            mean = mean[block.positions].set(block.mean)
            cov = cov[np.ix_(block.positions, block.positions)].set(block.cov)
        return Tape(self.problem.vector, [mean, cov], held)

    def distance(self, point: Array, sample: Array) -> float:
        """h' C^-1 h, for the statistics of any sample with the data's shape."""
        mean, cov = self._law.split(self._law.with_data({"sample_moments": sample})(point))
        gap = sample[: len(mean)] - mean
        return float(gap @ np.linalg.solve(cov, gap))

    def misfit(self, points: Array) -> str | None:
        """What to say if, at these points, the model is far from matching the moments."""
        sample, size = self.family.statistics(self.family.yields), len(self.labels)
        distance = np.median([self.distance(x, sample) for x in points[:: -(-len(points) // 50)]])
        if not stats.chi2.sf(distance, size) < _MISFIT:
            return None
        return (
            f"The model misses the {size} moments by a distance of {distance:.0f}, where chance "
            f"gives about {size}. Intervals assume that it is right, and its variances may be "
            "inflated to absorb the misfit: see details['moments'], and try more factors."
        )

    def table(self, points: Array) -> pd.DataFrame:
        means, covs = (x.mean(axis=0) for x in self._law.split(self._law(points)))
        sample = self.family.statistics(self.family.yields)[: len(means)]
        columns = {"sample": sample, "model": means, "gap": sample - means}
        index = pd.Index(self.labels, name="moment")
        return pd.DataFrame(columns | {"se": np.sqrt(covs.diagonal())}, index)


def chosen_conditions(
    problem: Problem, options: Weighting, finite_sample: bool | None, candidates: int = CANDIDATES
) -> Conditions:
    """By default finite-sample ones, unless the moments or the other options rule that out."""
    if not (finite_sample is None or isinstance(finite_sample, bool)):
        raise SpecificationError(f"finite_sample is {finite_sample!r}: give True, False or None.")
    assert isinstance(problem.family, MomentFamily)
    obstacle = problem.family.why_no_sampling_law()
    if replace(options, ridge=0.0) != Weighting():
        obstacle = "weighting, covariance, lags, centred and cutoff ask for the sample's weights"
    if finite_sample and obstacle:
        raise SpecificationError(
            f"finite_sample=True does not apply, as {obstacle}: change that, or leave it out."
        )
    if finite_sample is not False and not obstacle:
        return FiniteSampleConditions(problem, options, candidates)
    conditions = Conditions(problem, options, candidates)
    if persistent := conditions.too_persistent():
        remedy = f"does not apply, as {obstacle}" if obstacle else "is the remedy"
        notify(
            f"{persistent} Weights from the sample then make intervals too narrow, and tests "
            f"reject too often. finite_sample=True {remedy}."
        )
    return conditions
