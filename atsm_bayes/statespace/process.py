"""Process: the small interface through which every analysis sees a model.

Each array has a leading axis of draws. Yields are in percent a year and maturities in months.
Yields are affine in the state, and so is the state's conditional mean under either measure.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from atsm_bayes.backend.jit import as_input, fixed_size
from atsm_bayes.data import YieldPanel
from atsm_bayes.errors import SpecificationError
from atsm_bayes.statespace.bond_recursion import gaussian_loadings
from atsm_bayes.support.types import Array, Indices

PROCESSES: dict[str, type["Process"]] = {}

type Measure = Literal["physical", "risk-neutral"]

_LONGEST_MONTHS = 1800


def per_period(step_months: float) -> float:
    """What turns percent a year into a decimal rate per period. The one such conversion."""
    return step_months / 1200


class Loadings(NamedTuple):
    """Quantities that are affine in the state."""

    intercept: Array  # (draw, quantity)
    slope: Array  # (draw, quantity, state)

    def at(self, states: Array) -> Array:
        """From (draw, state) to (draw, quantity), or from (draw, date, state) likewise."""
        if states.ndim == 2:
            return self.intercept + np.matvec(self.slope, states)
        values = states @ self.slope.mT
        values += self.intercept[:, None]
        return values

    def minus(self, other: "Loadings") -> "Loadings":
        return Loadings(self.intercept - other.intercept, self.slope - other.slope)

    def beside(self, other: "Loadings") -> "Loadings":
        """These quantities, and then the other's."""
        return Loadings(*map(np.hstack, zip(self, other, strict=True)))

    def combine(self, weights: Array) -> "Loadings":
        """Linear combinations of the quantities, one for each row of `weights`."""
        return Loadings(np.matvec(weights, self.intercept), weights @ self.slope)


class Filtered(NamedTuple):
    mean: Array  # (draw, date, state), given the data up to that date
    log_density: Array  # (draw, date), of that date's data given the earlier dates'


@dataclass(frozen=True, eq=False)
class Process(ABC):
    """`arrays` is what a fit stores, so its names and meanings are part of the file format.

    Every process has these, per period of the data:

    rate_intercept, rate_loadings    the short rate
    intercept, transition            E[next state] = intercept + transition @ state
    intercept_q, transition_q        the same under the risk-neutral measure
    error_sd                         measurement errors, one for each of `maturities`
    error_basis (optional)           the errors are error_basis @ (error_sd * standard normals)
    macro_intercept, macro_loadings  (optional) the macro series, observed with no error
    """

    kind: ClassVar[str]

    arrays: Mapping[str, Array]
    step_months: float
    maturities: Sequence[float]  # those fitted
    factors: Sequence[str]
    series: Sequence[str]

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            PROCESSES[cls.kind] = cls

    @abstractmethod
    def loadings(self, maturities: Sequence[float]) -> Loadings:
        """Yields with no measurement error."""

    @abstractmethod
    def step(self, states: Array, rng: np.random.Generator) -> Array:
        """Simulate the next date's (draw, state) under the physical measure."""

    @abstractmethod
    def shock_cov(self, states: Array) -> Array:
        """The covariance of the next state: (draw, ..., state) to (draw, ..., state, state)."""

    @abstractmethod
    def draw_initial(self, rng: np.random.Generator) -> Array:
        """A state from the stationary law, or from what stands in for it on the first date."""

    @abstractmethod
    def filter(self, panel: YieldPanel) -> Filtered:
        """The panel has this process's maturities and series, and any dates."""

    @abstractmethod
    def paths(self, panel: YieldPanel, rng: np.random.Generator | None) -> Array:
        """A joint draw of (draw, date, state) given all the data. With no `rng`, its mean."""

    def draw_last(self, panel: YieldPanel, rng: np.random.Generator) -> Array:
        """A draw of the last date's state given all the data."""
        return self.paths(panel, rng)[:, -1]

    def last_moments(self, panel: YieldPanel) -> tuple[Array, Array] | None:
        """If the process is Gaussian: the mean and covariance of the last date's state."""
        return None

    def problems(self, panel: YieldPanel) -> list[str]:
        """Why its numerical methods are not to be trusted on this panel, if they are not."""
        return []

    def shock_cumulants(self) -> list[Array] | None:
        """If shocks are i.i.d.: their cumulant tensors from the second, until the rest are zero."""
        return None

    def component_probabilities(self, panel: YieldPanel) -> Array | None:
        """If shocks are a mixture: (draw, date, component), given the data up to that date."""
        return None

    @property
    def n_draws(self) -> int:
        return len(self.arrays["transition"])

    def take(self, draws: Any) -> Self:
        """The process of these draws, which may repeat."""
        return replace(self, arrays={name: array[draws] for name, array in self.arrays.items()})

    def thinned(self, most: int) -> Self:
        """At most so many of the draws, evenly spaced."""
        return self if self.n_draws <= most else self.spread(most)

    def spread(self, count: int) -> Self:
        """Exactly so many draws, evenly thinned or repeated."""
        return self.take(np.arange(count) * self.n_draws // count)

    def dynamics(self, measure: Measure = "physical") -> Loadings:
        """The mean of the next state."""
        suffix = "" if measure == "physical" else "_q"
        return Loadings(self.arrays[f"intercept{suffix}"], self.arrays[f"transition{suffix}"])

    def expected_rate(self, maturities: Sequence[float], measure: Measure = "physical") -> Loadings:
        """The short rate's expected average over each maturity."""
        no_risk = np.zeros_like(self.arrays["transition"])
        return self._recursion(self.dynamics(measure), no_risk, maturities)

    def expectations(self, maturities: Sequence[float]) -> Loadings:
        """The part of a yield that is not its term premium."""
        return self.expected_rate(maturities)

    def term_premium(self, maturities: Sequence[float]) -> Loadings:
        return self.loadings(maturities).minus(self.expectations(maturities))

    def ahead(self, now: Loadings, steps: int) -> Loadings:
        """The expectation of `now`'s quantities, once bonds are `steps` periods older."""
        dynamics = self.dynamics()
        for _ in range(steps):
            now = Loadings(now.at(dynamics.intercept), now.slope @ dynamics.slope)
        return now

    def _recursion(self, dynamics: Loadings, cov: Array, maturities: Sequence[float]) -> Loadings:
        size, periods = fixed_size(len(self.factors)), self.periods(maturities)
        return Loadings(
            *over_draws(
                lambda *arrays: gaussian_loadings(size, *arrays, periods),
                self.arrays["rate_intercept"],
                self.arrays["rate_loadings"],
                *dynamics,
                cov,
            )
        )

    def periods(self, maturities: Sequence[float]) -> Indices:
        """Maturities in steps of the data, for a discrete-time process."""
        steps = np.asarray(maturities, dtype=float) / self.step_months
        sound = (
            (steps >= 1) & (steps * self.step_months <= _LONGEST_MONTHS) & (steps == steps.round())
        )
        if not sound.all():
            raise SpecificationError(
                f"This model cannot price a maturity of {maturities[int(sound.argmin())]} months: "
                f"give multiples of {self.step_months:g}, up to {_LONGEST_MONTHS}."
            )
        return steps.astype(np.int64)

    def macro(self) -> Loadings:
        """The macro series, of which there may be none."""
        if not self.series:
            shape = (self.n_draws, 0, len(self.factors))
            return Loadings(np.empty(shape[:2]), np.empty(shape))
        return Loadings(self.arrays["macro_intercept"], self.arrays["macro_loadings"])

    def error_root(self, maturities: Sequence[float]) -> Array:
        """R such that the measurement errors at `maturities` are R @ standard normals.

        A maturity that was not fitted gets an independent error, of interpolated size.
        """
        fitted, sd = list(self.maturities), self.arrays["error_sd"]
        root = self.arrays.get("error_basis", np.eye(len(fitted))) * sd[:, None]
        total = np.linalg.norm(root, axis=-1)
        rows = np.zeros((self.n_draws, len(maturities), len(fitted) + len(maturities)))
        for row, maturity in enumerate(maturities):
            if maturity in fitted:
                rows[:, row, : len(fitted)] = root[:, fitted.index(maturity)]
            else:
                weights = [np.interp(maturity, fitted, unit) for unit in np.eye(len(fitted))]
                rows[:, row, len(fitted) + row] = total @ weights
        return rows[..., rows.any(axis=(0, 1))]

    def observations(self, panel: YieldPanel) -> Array:
        """Dates by yields and then macro series."""
        macro = [] if panel.macro is None else [panel.macro[list(self.series)].to_numpy()]
        return as_input(np.hstack([panel.yields.to_numpy(), *macro]))


def over_draws(function: Callable[..., Any], *arrays: Array) -> tuple[Array, ...]:
    """Call a kernel on each draw of `arrays`, and stack each of its results."""
    stacks: list[Array] = []
    for draw, inputs in enumerate(zip(*map(as_input, arrays), strict=True)):
        results = function(*inputs)
        results = results if isinstance(results, tuple) else (results,)
        stacks = stacks or [np.empty((len(arrays[0]), *np.shape(result))) for result in results]
        for stack, result in zip(stacks, results, strict=True):
            stack[draw] = result
    return tuple(stacks)


def draw_normal(mean: Array, root: Array, rng: np.random.Generator) -> Array:
    """mean + root @ standard normals, for stacks of both."""
    return mean + np.matvec(root, rng.standard_normal((*mean.shape[:-1], root.shape[-1])))


def symmetric_root(cov: Array) -> Array:
    """Roots of a stack of covariances. Exactly known directions may have rounded below zero."""
    variances, axes = np.linalg.eigh(cov)
    return axes * np.sqrt(variances.clip(0.0))[..., None, :]
