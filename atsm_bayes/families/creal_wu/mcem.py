"""Creal and Wu's procedure 2: Monte Carlo EM for unspanned volatility.

The E-step draws paths of the volatility factor from a particle filter. The M-step maximises the
two parts of the intermediate quantity in turn, the Gaussian one with its regressions concentrated
out. Neither uses the quadrature filter, which only measures how close they came.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import linalg, optimize, special

from atsm_bayes.backend.jit import as_input
from atsm_bayes.errors import Flaw, SpecificationError
from atsm_bayes.families.creal_wu.concentrated_likelihood import Concentration
from atsm_bayes.families.creal_wu.concentrated_ml import result_at
from atsm_bayes.families.creal_wu.curve_model import Dynamics, Shocks
from atsm_bayes.families.creal_wu.kernels.noncentral_gamma import noncentral_gamma_loglik
from atsm_bayes.families.creal_wu.kernels.particle_filter import backward_paths, particle_filter
from atsm_bayes.families.creal_wu.ops import heteroskedastic_loglik, project
from atsm_bayes.families.creal_wu.unspanned import Unspanned
from atsm_bayes.families.creal_wu.unspanned_process import UnspannedProcess
from atsm_bayes.inference.density import Density
from atsm_bayes.inference.optimise import maximise
from atsm_bayes.inference.prior.transforms import Values
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.result import Result
from atsm_bayes.support.checks import whole_number
from atsm_bayes.support.limits import check_limit
from atsm_bayes.support.progress import counted
from atsm_bayes.support.types import Array, Tensor

_LAW = ("kappa_h", "nu_h")
# Draws of the factor are spread over this many values, so that an M-step costs the same for any
# number of paths.
_BINS = 200
# In log-likelihood. An estimate this close to the maximum is well within its standard errors.
_MOST_SHORTFALL = 1.0


def filter_particles(
    problem: Problem, point: Array, particles: int, paths: int, rng: np.random.Generator
) -> tuple[float, Array]:
    """An estimate of the log-likelihood, and (date, path) draws of w = h / Sigma_h."""
    process, panel = problem.process(point), problem.family.panel
    assert isinstance(process, UnspannedProcess)
    states = process.implied(panel)
    residuals, covs, shape, persistence = (array[0] for array in process.latent_system(states))
    typical = covs[0] + covs[1] * shape / (1 - persistence)
    turn = linalg.eigh(covs[1], typical)[1].T
    base, slope = (as_input((turn @ cov @ turn.T).diagonal().clip(0.0)) for cov in covs)
    log_density, *cloud = particle_filter(
        as_input(turn @ residuals), base, slope, shape, persistence, particles, rng
    )
    total = (log_density + np.linalg.slogdet(turn)[1]).sum()
    total += process.error_density(panel, states)[0, 1:].sum()
    return float(total), backward_paths(*cloud, shape, persistence, paths, rng)


class _GaussianStep:
    """Maximises Q_1. Averaged over paths, it is the likelihood of a small made-up sample.

    For each value of the factor, that sample holds a root of the data's weighted moments.
    """

    def __init__(self, problem: Problem) -> None:
        family = problem.family
        assert isinstance(family, Unspanned)
        self._family, self._pairs = family, family.data()["pairs"][1]
        size = len(self._pairs)
        shapes = {
            "roots": (size, size * _BINS),
            "levels": (2, size * _BINS),
            "counts": (size * _BINS,),
        }
        self._sample = {name: pt.tensor(name, shape=shape) for name, shape in shapes.items()}
        self.profile = Concentration(
            problem,
            shocks=self._shocks,
            transitions=self._transitions,
            data={self._sample[name]: np.ones(shape) for name, shape in shapes.items()},
            apart=_LAW,
        )

    def _shocks(self, values: Values) -> Shocks:
        roots, levels, counts = self._sample.values()
        return Shocks(roots, levels, self._family.covs(values), counts)

    def _transitions(self, values: Values, dynamics: Dynamics) -> Tensor:
        pairs, *rest = self._shocks(values)
        weights = self._family.residual_weights(values, dynamics)
        return heteroskedastic_loglik(project(weights, pairs), *rest)

    def _summarise(self, paths: Array) -> dict[str, Array]:
        (size, dates), logs = self._pairs.shape, np.log(paths)
        bins = np.linspace(logs.min(), logs.max() + 1e-9, _BINS)
        above, below = np.modf((logs - bins[0]) / (bins[1] - bins[0]))
        cells = (below.astype(int) * dates + np.arange(dates)[:, None]).ravel()
        weights = np.bincount(cells, 1 - above.ravel(), _BINS * dates)
        weights += np.bincount(cells + dates, above.ravel(), _BINS * dates)
        weights = weights.reshape(_BINS, dates) / paths.shape[1]
        products = (self._pairs[:, None] * self._pairs).reshape(-1, dates)
        variances, axes = np.linalg.eigh((weights @ products.T).reshape(_BINS, size, size))
        return {
            "roots": np.hstack(list(axes * np.sqrt(variances.clip(0.0))[:, None])),
            "levels": np.repeat([np.ones(_BINS), np.exp(bins)], size, axis=1),
            "counts": np.repeat(weights.sum(axis=1) / size, size),
        }

    def __call__(self, outer: Array, paths: Array) -> tuple[Array, Array]:
        """The new outer coordinates, and their point, but for the volatility factor's law."""
        sample, profile = self._summarise(paths), self.profile
        outer = maximise(Density(profile.density.tape.with_data(sample)), outer, rounds=1).free
        return outer, profile.point(outer, profile.completion.with_data(sample))


def _volatility_step(paths: Array, law: Array, years: float, held: Array) -> Array:
    """Maximises Q_2 over kappa_h, nu_h and the factor's scale, but for those that are `held`.

    Sigma_1g then takes over the scale, which the paper fixes. Freeing it here leaves the maximum
    where it is and reaches it much sooner: it is Liu, Rubin and Wu's parameter expansion.
    """
    before, after, first = paths[:-1].ravel(), paths[1:].ravel(), paths[0]

    def downhill(x: Array) -> tuple[float, Array]:
        speed, shape, scale = np.exp(x)
        persistence = np.exp(-years * speed)
        w, counts, rate = after / scale, persistence * before / scale, (1 - persistence) / scale
        total, w_bar, shape_bar, counts_bar = noncentral_gamma_loglik(w, shape, counts)
        logs, by_log_counts = np.log(rate * first).sum(), (counts_bar * counts).sum()
        by_log_rate = (shape - rate * first).sum()
        total += shape * logs - rate * first.sum() - first.size * special.gammaln(shape)
        slopes = [
            years * speed * (by_log_rate * persistence / (1 - persistence) - by_log_counts),
            shape * (shape_bar + logs - first.size * special.digamma(shape)),
            -(w_bar * w).sum() - by_log_counts - by_log_rate - w.size,
        ]
        return (w.size * np.log(scale) - total) / first.size, -np.array(slopes) / first.size

    start = np.log([*law, 1.0])
    lower, upper = np.where(held, start, [[-8.0, 0.0, -3.0], [5.0, 8.0, 3.0]])
    bounds = optimize.Bounds(lower, upper)
    return np.exp(optimize.minimize(downhill, start, jac=True, bounds=bounds, tol=1e-8).x)


def _iterate(
    step: _GaussianStep,
    free: Array,
    iterations: Iterable[int],
    particles: int,
    paths: int,
    rng: np.random.Generator,
) -> tuple[Array, list[float]]:
    """Each iteration's point, and the particle filter's log-likelihood at the one before."""
    problem, elements = step.profile.problem, step.profile.problem.space.elements
    numbers = np.concatenate([elements.numbers[name].ravel() for name in (*_LAW, "Sigma_1g")])
    tied = np.bincount(elements.source, minlength=elements.source.size)[elements.source] > 1
    if tied[numbers[:2]].any():
        raise SpecificationError("mcem cannot tie kappa_h or nu_h: fix them, or use method='ml'.")
    restricted = (elements.restricted | tied)[numbers]
    held = np.append(restricted[:2], restricted[2:].any())
    point, outer = problem.constrain(free), free[step.profile.outer]
    law = np.array([problem.values(point)[name] for name in _LAW])
    points, logliks, years = [], [], problem.family.step_months / 12
    for _ in iterations:
        loglik, draws = filter_particles(problem, point, particles, paths, rng)
        law, scale = np.split(_volatility_step(draws, law, years, held), [2])
        outer, point = step(outer, draws / scale)
        for name, value in zip(_LAW, law, strict=True):
            point[problem.space.spans[name]] = value
        points.append(point)
        logliks.append(loglik)
    return np.array(points), logliks


def estimate(
    problem: Problem,
    rng: np.random.Generator,
    progress: bool = False,
    *,
    iterations: int = 60,
    particles: int = 3000,
    paths: int = 25,
    climb: bool = False,
) -> Result:
    """The estimate is the mean of the last quarter of the iterations.

    With `climb` it is instead the maximum of the quadrature likelihood that lies uphill of that,
    as the paper ends with a climb on a smoothed particle filter.
    """
    iterations, paths = whole_number("iterations", iterations), whole_number("paths", paths)
    particles = whole_number("particles", particles, 10)
    check_limit("result", 3 * max(particles, paths) * len(problem.family.yields))
    step, profile = _GaussianStep(problem), Concentration(problem)
    estimating = profile.problem
    (start,) = estimating.starts(estimating.likelihood, rng, 1)
    turns = counted(range(iterations), "Iterations", progress)
    points, logliks = _iterate(step, start, turns, particles, paths, rng)
    free = estimating.unconstrain(points[3 * iterations // 4 :]).mean(axis=0)

    summit = maximise(profile.density, free[profile.outer])
    shortfall = summit.value - estimating.likelihood(free)[0]
    point = profile.normalised(profile.point(summit.free) if climb else estimating.constrain(free))
    converged = summit.converged if climb else shortfall < _MOST_SHORTFALL
    result = result_at(profile, point, converged)
    if not converged:
        result.problems.append(
            Flaw(
                "optimiser",
                f"EM stopped {shortfall:.2f} short of the likelihood's maximum: take more "
                "iterations and particles, or pass climb=True."
                if not climb
                else "The final search stopped short of a maximum: take more iterations.",
            )
        )
    history = pd.DataFrame(
        points, pd.RangeIndex(1, iterations + 1, name="iteration"), problem.labels
    )
    history.insert(0, "particle_loglik", logliks)
    result.details |= {"iterations": history, "shortfall": float(shortfall)}
    return result
