"""Creal and Wu's likelihood, with its regressions concentrated out."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from atsm_bayes.backend.linalg.ops import invert
from atsm_bayes.backend.tape import Tape
from atsm_bayes.errors import SpecificationError
from atsm_bayes.families.creal_wu.curve_model import CurveModel, Dynamics, Shocks
from atsm_bayes.families.creal_wu.ops import normal_equations, project
from atsm_bayes.inference.density import Density, behind_walls
from atsm_bayes.inference.prior.transforms import Values
from atsm_bayes.inference.problem import Problem
from atsm_bayes.support.types import Array, Indices, Tensor

_SLOPES, _ERRORS = ("Lambda_fh", "Lambda_f"), ("error_sd", "error_mix")
# An estimate this close to a bound, in the parameter's own unit, is on it.
_ON_BOUND = 1e-3


class Concentration:
    """A likelihood as a function of the outer free coordinates: those that need a search.

    The Gaussian block's dynamics come from generalised least squares, under any restrictions and
    the ridge, and the errors' covariance from their scatter. Whatever has no such formula stays
    among the outer coordinates: the dynamics if factors are hidden or means are restricted, and
    the errors if they have gaps or restrictions.

    `shocks` and `transitions` default to the family's. Monte Carlo EM passes its expected ones,
    with the further `data` that they read, and names parameters that they leave `apart`.
    """

    def __init__(
        self,
        problem: Problem,
        ridge: float = 0.0,
        *,
        shocks: Callable[[Values], Shocks] | None = None,
        transitions: Callable[[Values, Dynamics], Tensor] | None = None,
        data: Mapping[Tensor, Array] | None = None,
        apart: Sequence[str] = (),
    ) -> None:
        assert isinstance(problem.family, CurveModel)
        self.declared, self.ridge = problem, ridge
        family = self.family = problem.family.for_estimation()
        self.problem = Problem(family, None, problem.restrictions)
        self._shocks = shocks or getattr(family, "shocks", None)
        self._transitions = transitions or family.log_transitions
        arrays = {self.problem.data[name]: array for name, (_, array) in family.data().items()}
        self._data = arrays | dict(data or {})
        self.regresses = bool(
            self._shocks
            and family.n_shocked
            and not family.n_hidden
            and self._unrestricted(["mean_f"])
            and self._keeps_to_itself(_SLOPES)
        )
        self.scatters = family.observations.complete and self._unrestricted(_ERRORS)
        inner = [*[*_SLOPES, "mean_f"] * self.regresses, *_ERRORS * self.scatters, *apart]
        self.outer = np.flatnonzero(
            ~np.isin(self.problem.space.elements.free, self._numbers(inner))
        )
        if not self.outer.size:
            raise SpecificationError(
                "The restrictions fix every parameter of the bond loadings and the shocks, which "
                "leaves nothing to search: free one of them."
            )
        self._vector = pt.vector("outer", shape=(self.outer.size,))

    def _numbers(self, names: Sequence[str]) -> Indices:
        numbers = self.problem.space.elements.numbers
        found = [numbers[name].ravel() for name in names if name in numbers]
        return np.concatenate([np.empty(0, np.int64), *found])

    def _keeps_to_itself(self, names: Sequence[str]) -> bool:
        """Whether no other parameter is tied to one of these."""
        own, sources = self._numbers(names), self.problem.space.elements.source
        return not np.isin(np.delete(sources, own), own).any()

    def _unrestricted(self, names: Sequence[str]) -> bool:
        restricted = self.problem.space.elements.restricted[self._numbers(names)]
        return not restricted.any() and self._keeps_to_itself(names)

    def _lambdas(self, values: Values) -> Tensor:
        return pt.concatenate([values[name] for name in _SLOPES if name in values], axis=1)

    def _penalty(self, values: Values) -> Tensor:
        return 0.5 * self.ridge * pt.sqr(self._lambdas(values)).sum()

    def _regress(self, values: Values) -> tuple[dict[str, Tensor], Dynamics]:
        """The best slopes and dynamics, from values whose free slopes are zero."""
        family, elements = self.family, self.problem.space.elements
        k, g, n = family.n_spanned, family.n_shocked, family.n_observed
        assert self._shocks is not None
        pairs, levels, covs, _ = self._shocks(values)
        # Regressors are centred, since a root near one puts the factors' origin far away.
        centre, constant = family.sample_mean(values), np.eye(1, 1 + 2 * n)
        regressors = pt.concatenate(
            [constant, family.on_pairs(values)[0] - centre[:, None] * constant]
        )

        def about_centre(transition: Tensor, excess: Tensor) -> Dynamics:
            block = (centre - transition @ centre)[k:] + excess
            drift = family.volatility_dynamics(values).intercept
            return Dynamics(pt.concatenate([drift, block]), transition)

        responses = family.residual_weights(values, about_centre(family.transition(values), 0.0))
        information, moments = normal_equations(
            project(responses, pairs), project(regressors, pairs), levels, covs
        )
        numbers = np.hstack([elements.numbers[name] for name in _SLOPES if name in values])
        free = elements.free[np.isin(elements.free, numbers)]
        chosen = (elements.source[numbers][..., None] == free).astype(float)
        design: Array = np.zeros((g, 1 + n, g + free.size))
        design[:, 0, :g] = np.eye(g)
        design[:, 1:, g:] = family.transition_per_lambda[..., None] * chosen
        design = design.reshape(g * (1 + n), -1)
        penalised = np.hstack([np.zeros((g * n, g)), chosen.reshape(g * n, free.size)])
        left = design.T @ information.reshape((len(design), len(design))) @ design
        inverse = invert(left + self.ridge * penalised.T @ penalised)[0]
        # At a maximum over these coefficients, their own response adds nothing to the gradient.
        best = disconnected_grad(inverse @ (design.T @ moments.ravel()))
        lambdas = self._lambdas(values) + (penalised @ best).reshape((g, n))
        found = {"Lambda_f": lambdas[:, k:]} | ({"Lambda_fh": lambdas[:, :k]} if k else {})
        return found, about_centre(family.transition(dict(values) | found), best[:g])

    @cached_property
    def _graph(self) -> tuple[Tensor, dict[str, Tensor]]:
        """The penalised log-likelihood, and the parameters, with "Omega" for the errors' own."""
        family, problem = self.family, self.problem
        free = pt.constant(np.zeros(problem.size))[self.outer].set(self._vector)
        point, values, _ = problem.space.constrain(free, problem.data)
        walls = problem.space.walls(point, values)
        if self.regresses:
            found, dynamics = self._regress(values)
            mean = invert(np.eye(family.n_observed) - dynamics.transition)[0] @ dynamics.intercept
            values |= found | {"mean_f": mean[family.n_spanned :]}
        else:
            dynamics = family.dynamics(values)
        errors, fitted = family.observations, family.noisy_per_signal(values)
        total = self._transitions(values, dynamics) + family.log_jacobian(values)
        total += (errors.best_log_density if self.scatters else errors.log_density)(values, fitted)
        named = {parameter.name: values[parameter.name] for parameter in problem.parameters}
        named |= {"Omega": errors.best_cov(values, fitted)} if self.scatters else {}
        return behind_walls(total, walls) - self._penalty(values), named

    @cached_property
    def density(self) -> Density:
        return Density.of(self._graph[0], self._vector, self._data)

    @cached_property
    def completion(self) -> Tape:
        """From the outer coordinates to what `point` reads."""
        return Tape(self._vector, list(self._graph[1].values()), self._data)

    @cached_property
    def full_density(self) -> Density:
        """The penalised log-likelihood in all the free coordinates."""
        if not self.ridge:
            return self.problem.likelihood
        point, values, _, total = self.problem.graph
        total = behind_walls(total, self.problem.space.walls(point, values))
        return self.problem.density(total - self._penalty(values))

    def point(self, outer: Array, completion: Tape | None = None) -> Array:
        """Every parameter, given the outer coordinates."""
        tape = completion or self.completion
        values = dict(zip(self._graph[1], tape.split(tape(outer)), strict=True))
        if self.scatters:
            values |= self.family.observations.parameters_of(values["Omega"])
        return self.problem.point(values)

    def normalised(self, point: Array) -> Array:
        """With the family's signs and order, unless restrictions make those another model."""
        problem = self.problem
        # Parameters with no elements are not reported.
        named = {name: np.zeros(x.shape) for name, x in problem.space.elements.numbers.items()}
        named |= problem.values(point)
        other = problem.point(self.family.normalised(named))
        heights = self.full_density.values(problem.unconstrain(np.array([point, other])))
        return other if np.isclose(heights[0], heights[1], rtol=0, atol=1e-3) else point

    def starts(self, rng: np.random.Generator, count: int | None) -> Array:
        return self.problem.starts(self.full_density, rng, count)[:, self.outer]

    def at_bounds(self, point: Array) -> list[str]:
        """The labels of the estimates that lie on the boundary."""
        elements = self.declared.space.elements
        lower, unit = elements.gather("lower"), np.abs(elements.gather("unit"))
        lower[self._numbers(self.family.zero_is_a_bound)] = 0.0
        near = np.abs(point - lower[elements.free]) < _ON_BOUND * unit[elements.free]
        near |= np.abs(point - elements.gather("upper")[elements.free]) < _ON_BOUND
        values = self.problem.values(point)
        lowest = values["lowest_h"] / values["Sigma_h"] if "lowest_h" in values else np.empty(0)
        floors = [f"lowest_h[h{i + 1}]" for i in np.flatnonzero(lowest < _ON_BOUND)]
        return [*np.array(self.problem.labels)[near].tolist(), *floors]
