"""Creal and Wu's procedure 1: a search of the concentrated likelihood, and its sandwich errors."""

from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial, reduce

import numpy as np
import pandas as pd

from atsm_bayes.backend.linalg.stable import spectral_radius
from atsm_bayes.errors import EstimationError, Flaw, SpecificationError, notify
from atsm_bayes.families.creal_wu.concentrated_likelihood import Concentration
from atsm_bayes.inference.estimators.ml import covariance_at
from atsm_bayes.inference.estimators.tables import optima_table, search_columns
from atsm_bayes.inference.optimise import Optimum, maximise, merge, search
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.result import Result
from atsm_bayes.support.parallel import run_all
from atsm_bayes.support.progress import counted
from atsm_bayes.support.types import Array


def estimate(
    problem: Problem,
    rng: np.random.Generator,
    progress: bool = False,
    *,
    starts: int | None = None,
    rounds: int = 15,
    ridge: float = 0.0,
    executor: Executor | None = None,
) -> Result:
    """`ridge` shrinks the physical dynamics toward the risk-neutral ones, by ridge |Lambda|^2 / 2.

    Starts take each region of the likelihood in turn. `rounds` limits the restarts of BFGS.
    """
    if ridge < 0:
        raise SpecificationError(f"ridge is {ridge!r}: give a number, 0 or more.")
    profile = Concentration(problem, ridge)
    free = profile.starts(rng, starts)
    if executor is None:
        optima = search(profile.density, counted(free, "Starts", progress), rounds=rounds)
    else:
        ends = run_all(partial(_climb, problem, ridge, rounds), list(free), executor)
        optima = reduce(merge, ends, list[Optimum]())
    points, table = tabulate(profile, optima)
    best = first_proper(table)
    converged = bool(table["converged"].iloc[best])
    result = result_at(profile, points[best], converged)
    if not converged:
        result.problems.append(
            Flaw(
                "optimiser",
                "The optimiser stopped before it reached a maximum. Allow more rounds or starts; "
                "if it still stops, use fewer volatility factors or a longer sample.",
            )
        )
    result.details["optima"] = table
    return result


def first_proper(optima: pd.DataFrame) -> int:
    """The position of the highest climb that did not run up a spike.

    As a volatility factor nears zero on one date, a variance can vanish while the regression fits
    that date exactly. The likelihood then has no bound, as a normal mixture's has none.
    """
    spikes = ~optima["converged"] & optima["at_bounds"].str.contains("lowest_h")
    if best := int(spikes.to_numpy().argmin()):
        notify(
            f"The estimate is optimum {best + 1} in details['optima']. Those above it are no "
            "maxima: they rise without limit as a volatility factor nears zero on one date."
        )
    return best


def _climb(problem: Problem, ridge: float, rounds: int, start: Array) -> Optimum:
    return maximise(Concentration(problem, ridge).density, start, rounds=rounds)


def tabulate(profile: Concentration, optima: Sequence[Optimum]) -> tuple[Array, pd.DataFrame]:
    """The point of each optimum that has one, and a table of them."""
    found = []
    for optimum in optima:
        # A stray climb can end where the errors' covariance is singular but for rounding.
        with suppress(np.linalg.LinAlgError):
            found.append((optimum, profile.normalised(profile.point(optimum.free))))
    if not found:
        raise EstimationError(
            "Every search ended where the pricing errors are collinear: use fewer maturities, or "
            "errors='by-maturity'."
        )
    if len(found) < len(optima):
        notify(
            f"details['optima'] leaves out {len(optima) - len(found)} of {len(optima)} searches' "
            "ends, at which the pricing errors are collinear."
        )
    optima, points = [optimum for optimum, _ in found], np.array([point for _, point in found])
    problem, height = profile.problem, "penalised_loglik" if profile.ridge else "loglik"
    columns = {height: [optimum.value for optimum in optima]} | search_columns(optima)
    columns["at_bounds"] = ["; ".join(profile.at_bounds(point)) for point in points]
    regions = [profile.family.region(problem.values(point)) for point in points]
    if regions[0] is not None:
        columns["region"] = regions
    return points, optima_table(problem, points, **columns)


def result_at(profile: Concentration, point: Array, converged: bool) -> Result:
    """The estimate with White's sandwich covariance. Elements on a bound are held there."""
    problem, density = profile.problem, profile.full_density
    free = problem.unconstrain(point)
    # With no rounds this takes no step. Its axes are rough, so they are whitened once more.
    axes = maximise(density, free, rounds=0).root
    values, vectors = np.linalg.eigh(density.curvature(free, axes))
    axes = axes @ vectors / np.sqrt(np.where(values > 0.05, values, 1.0))
    steps = 1e-4 * np.stack([axes.T, -axes.T])
    process = problem.process(problem.constrain(free + steps))
    ahead, behind = np.split(process.filter(profile.family.panel).log_density, 2)
    with np.errstate(invalid="ignore"):
        scores = np.nan_to_num((ahead - behind) / 2e-4, posinf=0.0, neginf=0.0)
    optimum = Optimum(free, density(free)[0], axes, converged)
    covariance = covariance_at(problem, optimum, density.curvature(free, axes), scores @ scores.T)

    if bound := profile.at_bounds(point):
        held = np.flatnonzero(np.isin(problem.labels, bound))
        covariance[held, held] = np.nan
        meet = any("kappa_gap" in label for label in bound)
        can_repeat = hasattr(profile.family.settings, "repeated_roots")
        hint = " Roots that meet call for repeated_roots." if meet and can_repeat else ""
        notify(f"On the boundary, and so with no standard error: {', '.join(bound)}.{hint}")
    if (radius := spectral_radius(process.arrays["transition"][0])) >= 1:
        notify(
            f"The estimated physical dynamics are explosive, with a root of {radius:.4f}, so long "
            "forecasts and term premia are unreliable: shrink them with ridge, or sample."
        )
    loglik = float(problem.likelihood(free)[0])
    details = {"at_bounds": bound}
    return Result.of_estimate(point, covariance=covariance, loglik=loglik, details=details)
