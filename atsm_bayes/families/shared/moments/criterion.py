"""The GMM criterion as a Problem, so that every optimiser and sampler works on it unchanged."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from atsm_bayes.backend.linalg.ops import invert, matmul
from atsm_bayes.errors import DataError, Flaw, SpecificationError, notify
from atsm_bayes.families.base import Family, Labelled
from atsm_bayes.families.shared.moments.family import MomentFamily
from atsm_bayes.families.shared.moments.weighting import (
    Weighting,
    Weights,
    independent_dates,
    weigh,
    window_sums,
)
from atsm_bayes.inference.density import Density
from atsm_bayes.inference.optimise import search
from atsm_bayes.inference.prior.parameters import Coords, Parameter
from atsm_bayes.inference.prior.restrictions import checked_restrictions
from atsm_bayes.inference.prior.transforms import Values
from atsm_bayes.inference.problem import Problem
from atsm_bayes.support.checks import whole_number
from atsm_bayes.support.types import Array, Tensor

CANDIDATES = 2000
_MOST_ITERATIONS = 100
# Iterated weights have settled when the estimate moves by less than this, in standard errors.
_SETTLED = 1e-3
# With fewer independent dates than this, large-sample theory is not to be trusted.
_FEW_DATES = 100


class Weighted(NamedTuple):
    family: MomentFamily
    weights: Weights
    weighting: Weighting
    n_dates: int


class Criterion(Family):
    """A family whose log-likelihood is -n h' W h / 2, for the mean h of another's conditions."""

    def __init__(self, settings: Weighted, panel: Any) -> None:
        super().__init__(settings, panel)
        self.inner, self.weights, self.weighting, self.n_dates = settings
        self.n_starts = min(self.inner.n_starts, Family.n_starts)  # Its searches take a multiple.
        self._observed = self.inner.observed_moments()

    @property
    def coords(self) -> Coords:
        return self.inner.coords

    @property
    def all_coords(self) -> Coords:
        own = {"moment": self.inner.moment_labels, "direction": range(self.weights.rank)}
        return dict(self.inner.all_coords) | own

    def parameters(self) -> Sequence[Parameter]:
        return self.inner.parameters()

    def process_arrays(self, values: Values) -> Mapping[str, Tensor]:
        return self.inner.process_arrays(values)

    def starts(self, rng: np.random.Generator) -> Iterator[Mapping[str, Any]]:
        return self.inner.starts(rng)

    def derived(self, values: Values) -> Labelled:
        return self.inner.derived(values)

    def admissible(self, values: Values) -> Sequence[Tensor]:
        return self.inner.admissible(values)

    def blocks(self) -> Mapping[str, Sequence[str]] | None:
        return self.inner.blocks()

    def data(self) -> Labelled:
        own = {"weighting_root": (("direction", "moment"), self.weights.axes.T)}
        if self._observed is None:
            return dict(self.inner.data()) | own
        return own | {"sample_moments": (("moment",), self._observed.mean(axis=0))}

    def gaps(self, values: Values) -> Tensor:
        """h, the conditions' mean."""
        if self._observed is None:
            return self.inner.conditions(values).sum(axis=0) / self.n_dates
        return values["sample_moments"] - self.inner.reduced_form(values)

    def log_likelihood(self, values: Values) -> Tensor:
        gaps = matmul(values["weighting_root"], self.gaps(values)[:, None])[:, 0]
        distance = pt.sqr(gaps).sum()
        # Where the parameters only shift the conditions, their centred covariance is constant.
        if self.weighting.scheme == "cue" and self._observed is None:
            distance = gaps @ invert(self._covariance(values))[0] @ gaps
        if self.weighting.scheme == "cue" and not self.weighting.centred:
            distance /= 1 + (self.weights.lags + 1) * distance
        return -0.5 * self.n_dates * distance

    def _covariance(self, values: Values) -> Tensor:
        """Along the weights' axes, so that it is near the identity and safe to invert."""
        (now, before, lags, padding), deviations = self.weights, self.inner.conditions(values)
        deviations = deviations - self.gaps(values)
        shocks = deviations @ now
        if before.any():
            shocks = shocks[1:] - deviations[:-1] @ before
        shape = (self.n_dates - int(before.any()), self.weights.rank)
        rows = window_sums(pt.specify_shape(shocks, shape), lags, pt)
        return pt.specify_shape(rows.T @ rows, shape[1:] * 2) + padding


class Searched(Problem):
    """A criterion has many local minima, so its starts are the best of a random search."""

    candidates = CANDIDATES

    def starts(self, density: Density, rng: np.random.Generator, count: int | None = None) -> Array:
        """A quarter are the family's own. Half of the candidates are from any prior."""
        count = count or self.family.n_starts * (2 if self.prior is None else 4)
        own = super().starts(density, rng, -(-count // 4))
        drawn = 0 if self.prior is None else self.candidates // 2
        pool = scatter(own, self.candidates - drawn, rng)
        if drawn:
            pool = np.vstack([pool, self.unconstrain(self.draw_prior(rng, drawn)[0])])
        heights = density.values(pool)
        best = np.argsort(-heights)[: count - len(own)]
        return np.vstack([own, pool[best[np.isfinite(heights[best])]]])


def scatter(centres: Array, count: int, rng: np.random.Generator) -> Array:
    """Standard normal steps from free coordinates: lognormal ones for positive parameters."""
    return rng.choice(centres, count) + rng.standard_normal((count, centres.shape[1]))


def released(tied: Problem, full: Problem, free: Array) -> Array:
    """A restricted problem's free coordinates, as those of the problem without the restriction."""
    return full.unconstrain(full.point(tied.values(tied.constrain(free))))


class Conditions:
    """A problem's moment conditions, and the criteria that weights make of them."""

    kind = Criterion

    def __init__(
        self, problem: Problem, weighting: Weighting, candidates: int = CANDIDATES
    ) -> None:
        assert isinstance(problem.family, MomentFamily)
        self._candidates = whole_number("candidates", candidates)
        self.problem, self.family, self.weighting = problem, problem.family, weighting
        self.labels, self.observed = self.family.moment_labels, self.family.observed_moments()
        if self.observed is None:
            self._tape = problem.tape([self.family.conditions(problem.at_point)])
        self.n_dates = self._tape.shapes[0][0] if self.observed is None else len(self.observed)
        if len(self.labels) < problem.size:
            raise SpecificationError(
                f"There are {len(self.labels)} moment conditions for {problem.size} parameters, "
                "and there must be at least as many: add moments or maturities, or fix parameters."
            )
        if self.n_dates < 2 * len(self.labels) + 2:
            raise DataError(
                f"{self.n_dates} complete dates are too few to weight {len(self.labels)} moment "
                "conditions: use over twice as many dates as conditions."
            )

    @property
    def name(self) -> str:
        """Of the weighting."""
        return self.weighting.scheme

    def too_persistent(self) -> str | None:
        """A sentence, if the sample moments are worth few independent dates."""
        if self.observed is None or (n := independent_dates(self.observed).min()) >= _FEW_DATES:
            return None
        return f"The moments are so persistent that the sample is worth {n:.0f} independent dates."

    def misfit(self, points: Array) -> str | None:
        """Nothing: weights from the sample give a distance whose law is too rough to judge by."""
        return None

    @cached_property
    def _predicted(self) -> Callable[[Array], Array]:
        return self.problem.tape([self.family.reduced_form(self.problem.at_point)])

    def series(self, point: Array) -> Array:
        """Dates by conditions."""
        if self.observed is None:
            return self._tape(point).reshape(self.n_dates, -1)
        return self.observed - self._predicted(point)

    def gaps(self, points: Array) -> Array:
        """The conditions' mean at each point in a stack."""
        if self.observed is None:
            return np.array([self.series(point).mean(axis=0) for point in points])
        return self.observed.mean(axis=0) - self._predicted(points)

    def covariance_root(self, points: Array) -> Array:
        """Of the conditions' mean, allowing for serial correlation whatever the weighting.

        It is taken at the most central of a stack of points.
        """
        deviations = (points - np.median(points, axis=0)) / points.std(axis=0).clip(1e-300)
        series = self.series(points[np.abs(deviations).sum(axis=1).argmin()])
        weights = weigh(series, self.weighting.robust(), self.labels)
        return weights.covariance_root(series) / np.sqrt(self.n_dates)

    def criterion(self, weights: Weights, weighting: Weighting, null: Any = None) -> Problem:
        """With any further restrictions in `null`."""
        family = self.kind(
            Weighted(self.family, weights, weighting, self.n_dates), self.family.panel
        )
        extra = {} if null is None else checked_restrictions(null)
        # A repeated selection would replace the model's own restriction, not add to it.
        extra = {f" {key}": target for key, target in extra.items()}
        problem = Searched(family, self.problem.prior, dict(self.problem.restrictions) | extra)
        problem.candidates = self._candidates
        if null is not None and problem.size == self.problem.size:
            raise SpecificationError(f"null is {null!r}, which restricts no free parameter.")
        return problem

    def _weights(self, series: Array) -> Weights:
        weights = weigh(series, self.weighting, self.labels)
        if weights.rank < self.problem.size:
            raise SpecificationError(
                f"Only {weights.rank} of the {len(self.labels)} moment conditions are distinct, "
                f"for {self.problem.size} parameters: add others, lower cutoff, or fix parameters."
            )
        return weights

    def settle(
        self, target: str, rng: np.random.Generator, starts: int | None
    ) -> tuple[Weights, Array | None, list[Flaw]]:
        """The final weights, any preliminary estimate in free coordinates, and any problems.

        `target` names the density of a criterion that preliminary estimates maximise.
        """
        scheme, free, problems = self.weighting.scheme, None, list[Flaw]()
        if self.observed is not None and (self.weighting.centred or scheme in ("cue", "diagonal")):
            weights = self._weights(self.observed)
        else:
            weights, free, problems = self._iterate(target, rng, starts)
        if weights.rank < len(self.labels):
            notify(
                f"The moment conditions are nearly collinear, so {len(self.labels) - weights.rank} "
                f"of their {len(self.labels)} directions get no weight."
            )
        return weights, free, problems

    def _iterate(
        self, target: str, rng: np.random.Generator, starts: int | None
    ) -> tuple[Weights, Array, list[Flaw]]:
        problem, rough = self.problem, replace(self.weighting, scheme="diagonal")
        unit = np.eye(len(self.labels))
        first = self.criterion(Weights(unit, 0 * unit, 0), rough)

        def density(weights: Weights) -> Density:
            root = np.zeros(unit.shape)
            root[: weights.rank] = weights.axes.T
            return Density(getattr(first, target).tape.with_data({"weighting_root": root}))

        frees = first.starts(getattr(first, target), rng, starts)
        weights = weigh(self.series(problem.constrain(frees[0])), rough, self.labels)
        best = search(density(weights), frees, least_gain=1e-3)[0]
        for _ in range(_MOST_ITERATIONS):
            weights = self._weights(self.series(problem.constrain(best.free)))
            if self.weighting.scheme != "iterated":
                return weights, best.free, []
            before, best = best, search(density(weights), [best.free])[0]
            if best.normal.distance(before.free) < _SETTLED:
                return weights, best.free, []
        return (
            weights,
            best.free,
            [Flaw("optimiser", "The iterated weights did not settle: use weighting='cue'.")],
        )

    def table(self, points: Array) -> pd.DataFrame:
        """Each condition's mean over a stack of points, and that in its own standard errors."""
        gaps, table = self.gaps(points), pd.DataFrame(index=pd.Index(self.labels, name="moment"))
        if self.observed is not None:
            table["sample"] = self.observed.mean(axis=0)
            table["model"] = table["sample"] - gaps.mean(axis=0)
        table["gap"] = gaps.mean(axis=0)
        table["se"] = np.linalg.norm(self.covariance_root(points), axis=1)
        return table
