"""Criteria of the exactly priced models, in the parameters themselves and with no constraints.

A constraint would hide an estimate such as an explosive root, and would stall a search that passes
through equal roots. Signs and order are put right afterwards, by `normalised`.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from atsm_bayes.backend.tape import Tape
from atsm_bayes.errors import EstimationError, Flaw, notify
from atsm_bayes.families.shared.exact.least_squares import levenberg_marquardt, slopes_at
from atsm_bayes.inference.density import Density
from atsm_bayes.inference.estimators.tables import optima_table
from atsm_bayes.inference.optimise import maximise
from atsm_bayes.inference.prior.transforms import Values
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.result import Result
from atsm_bayes.support.types import Array, Tensor

#: A chi-square below this is zero: the reduced form is reproduced, and nothing can fit better.
EXACT = 1e-7
_SAME = 1e-3


class End(NamedTuple):
    """Where searches stopped. `loss` is a chi-square, or minus twice a log-likelihood."""

    point: Array
    loss: float
    converged: bool
    normalised: bool = True
    hits: int = 1


class Surface:
    """Searches move the elements marked in `moving`, and chi-square counts the `blocks` chosen.

    `concentrate` sets any elements that have a closed form given the others.
    """

    def __init__(
        self,
        problem: Problem,
        moving: Array | None = None,
        blocks: slice = slice(None),
        concentrate: Callable[[Tensor, Values], Tensor] = lambda point, data: point,
    ) -> None:
        elements, self.problem, self.blocks = problem.space.elements, problem, blocks
        self.family: Any = problem.family
        self.moving = np.arange(problem.size) if moving is None else np.flatnonzero(moving)
        self._unit = elements.gather("unit")[elements.free][self.moving]
        self._x = pt.vector("x", shape=self.moving.shape)
        held = pt.vector("held", shape=(problem.size,))
        statistics = problem.data["statistics"]
        self._inputs = {tensor: np.zeros(tensor.type.shape) for tensor in (held, statistics)}
        self._point = concentrate(held[self.moving].set(self._unit * self._x), problem.data)
        self._values = problem.space.named(self._point, problem.data)

    @cached_property
    def _discrepancy(self) -> Tensor:
        return pt.concatenate(self.family.discrepancies(self._values)[self.blocks])

    @cached_property
    def _residuals(self) -> Tape:
        return Tape(self._x, [self._discrepancy], self._inputs)

    @cached_property
    def _chi_square(self) -> Tape:
        return Density.of(-0.5 * pt.sqr(self._discrepancy).sum(), self._x, self._inputs).tape

    @cached_property
    def _likelihood(self) -> Tape:
        return Density.of(self.family.log_likelihood(self._values), self._x, self._inputs).tape

    @cached_property
    def _completed(self) -> Tape:
        return Tape(self._x, [self._point, self.family.log_likelihood(self._values)], self._inputs)

    def _at(self, tape: Tape, point: Array, statistics: Array) -> tuple[Tape, Array]:
        data = {"held": point, "statistics": statistics}
        return tape.with_data(data), point[self.moving] / self._unit

    def _moved(self, point: Array, x: Array) -> Array:
        point = point.copy()
        point[self.moving] = self._unit * x
        return point

    @property
    def n_discrepancies(self) -> int:
        return self._residuals.n_outputs

    def chi_square(self, point: Array, statistics: Array) -> float:
        residuals, x = self._at(self._residuals, point, statistics)
        with np.errstate(over="ignore"):
            return float(np.nan_to_num(np.sum(residuals(x) ** 2), nan=np.inf, posinf=np.inf))

    def loglik(self, point: Array, statistics: Array) -> float:
        tape, x = self._at(self._completed, point, statistics)
        return float(tape(x)[-1])

    def minimise_chi_square(self, start: Array, statistics: Array, worth: float = np.inf) -> End:
        """A search that is slow to converge is given up, unless its loss is below `worth`."""
        end = self.descend(start, statistics, steps=50)
        for _ in range(3):
            if end.converged or not end.loss < worth:
                break
            # Gauss-Newton crawls where the Jacobian loses rank, as it does at equal roots.
            tape, x = self._at(self._chi_square, end.point, statistics)
            with np.errstate(all="ignore"):
                top = maximise(Density(tape), x, rounds=4)
            end = End(self._moved(start, top.free), -2 * top.value, top.converged)
            end = self.normalised(end, statistics)
            if not end.converged:
                end = self.descend(end.point, statistics, steps=100)
        return end

    def descend(self, start: Array, statistics: Array, steps: int) -> End:
        residuals, x = self._at(self._residuals, start, statistics)
        x, loss, converged = levenberg_marquardt(residuals, x, np.ones(x.size), steps)
        return self.normalised(End(self._moved(start, x), loss, converged), statistics)

    def maximise_likelihood(self, start: Array, statistics: Array, rounds: int = 15) -> End:
        tape, x = self._at(self._likelihood, start, statistics)
        if not np.isfinite(Density(tape)(x)[0]):
            return End(start, np.inf, False)
        with np.errstate(all="ignore"):
            end = maximise(Density(tape), x, rounds=rounds)
        point = self._at(self._completed, start, statistics)[0](end.free)[:-1]
        return self.normalised(End(point, -2 * end.value, end.converged), statistics)

    def normalised(self, end: End, statistics: Array) -> End:
        """The equivalent point nearest the family's normal form that the restrictions allow."""
        problem, loglik = self.problem, self.loglik(end.point, statistics)
        if not np.isfinite(loglik):
            return end._replace(loss=np.inf)
        for values in self.family.equivalents(problem.values(end.point)):
            point = problem.point(values)
            if abs(self.loglik(point, statistics) - loglik) < 1e-6:
                end = end._replace(point=point)
                break
        return end._replace(normalised=self.family.is_normalised(problem.values(end.point)))

    def covariance(self, point: Array, statistics: Array, *, observed: bool) -> tuple[Array, int]:
        """The inverse of T Gamma' R Gamma, or of the `observed` Hessian, and its rank."""
        residuals, x = self._at(self._residuals, point, statistics)
        slopes = slopes_at(residuals, x, np.ones(x.size))
        norms = np.linalg.norm(slopes, axis=0).clip(1e-4)
        _, singular, axes = np.linalg.svd(np.linalg.qr(slopes / norms, mode="r"))
        rank = int((singular > 1e-8 * singular[0]).sum())
        root, flat = (axes[:rank] / singular[:rank, None] / norms).T, axes[rank:]
        inner = np.eye(rank)
        if observed:
            density = Density(self._at(self._likelihood, point, statistics)[0])
            step = 1e-4 / max(1.0, np.abs(root).max())
            inner = np.linalg.pinv(density.curvature(x, root, step), hermitian=True)
        root = self._unit[:, None] * root
        covariance = root @ inner @ root.T
        undetermined = (np.abs(flat) > 1e-3).any(axis=0) | (covariance.diagonal() <= 0)
        covariance[undetermined, undetermined] = np.nan
        if undetermined.any():
            names = ", ".join(self.problem.labels[i] for i in self.moving[undetermined][:12])
            notify(
                f"{undetermined.sum()} parameters are not identified at the estimate, and have no "
                f"standard error: {names}. The fit's identification() says more."
            )
        return covariance, rank


def distinct(ends: Sequence[End]) -> list[End]:
    """One for each value of the loss, with its count: the best of the normalised first."""
    found: list[End] = []
    for end in (end for end in ends if np.isfinite(end.loss)):
        twin = next(
            (i for i, other in enumerate(found) if abs(other.loss - end.loss) < _SAME), None
        )
        if twin is None:
            found.append(end)
        else:
            best = max(found[twin], end, key=lambda each: (each.normalised, each.converged))
            found[twin] = best._replace(hits=found[twin].hits + end.hits)
    if not found:
        raise EstimationError("No starting value gave a finite criterion: check the restrictions.")
    found.sort(key=lambda end: end.loss)
    usual = (i for i, end in enumerate(found) if end.normalised and (end.converged or i == 0))
    found.insert(0, found.pop(next(usual, 0)))
    return found


def result_of(surface: Surface, ends: Sequence[End], covariance: Array, **columns: Any) -> Result:
    """The estimate at the first of `ends`, with a table of all, judged on the data as they are."""
    problem, family, best = surface.problem, surface.family, ends[0]
    statistics = family.statistics(family.regressions)
    logliks = [surface.loglik(end.point, statistics) for end in ends]
    columns |= {"loglik": logliks, "starts": [end.hits for end in ends]}
    columns |= {key: [getattr(end, key) for end in ends] for key in ("converged", "normalised")}
    ceiling = family.reduced_form_loglik
    details = {
        "optima": optima_table(problem, [end.point for end in ends], **columns),
        "reduced_form_loglik": ceiling,
        "certified": bool(abs(ceiling - logliks[0]) < 10 * EXACT),
    }
    if form := getattr(family, "form", None):
        details["form"] = form
    problems = []
    if not best.converged:
        problems.append(
            Flaw(
                "optimiser",
                "The search stopped before it reached an optimum. Try more starts; if it still "
                "stops, the data barely identify the model, so restrict it or sample it with a "
                "prior.",
            )
        )
    if not best.normalised:
        notify(
            "Under these restrictions no optimum has the factors' usual signs and order, so the "
            "estimate does not: check which factor each restriction applies to."
        )
    elif any(end.converged and end.loss < best.loss for end in ends):
        notify(
            "An optimum that breaks the factors' usual order or signs fits better. It is another "
            "model, in which the restrictions fall on other factors: see details['optima']."
        )
    return Result.of_estimate(
        best.point, covariance=covariance, loglik=logliks[0], details=details, problems=problems
    )
