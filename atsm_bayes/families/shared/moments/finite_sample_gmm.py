"""GMM by the finite-sample criterion, and a bootstrap from samples simulated at its estimate."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import batched
from typing import Self

import numpy as np
import pandas as pd

from atsm_bayes.errors import Flaw, notify
from atsm_bayes.families.shared.moments.criterion import released
from atsm_bayes.families.shared.moments.finite_sample import FiniteSampleConditions
from atsm_bayes.inference.density import Density
from atsm_bayes.inference.estimators.ml import covariance_at
from atsm_bayes.inference.estimators.tables import chi_square_tests, optima_table, search_columns
from atsm_bayes.inference.optimise import Optimum, maximise, search
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.result import Result
from atsm_bayes.support.progress import counted
from atsm_bayes.support.types import Array

NO_MINIMUM = Flaw(
    "optimiser",
    "The optimiser found no minimum, and the distance may fall toward a degenerate model. Allow "
    "more rounds, add moments, fix parameters, or use sampler='quasi-bayes'.",
)
NO_NULL_MINIMUM = Flaw(
    "optimiser", "Under the null the optimiser found no minimum: allow more rounds."
)
# Of the criterion's logarithm. A descent along a flat ridge ends once it gains less than this.
_LEAST_GAIN = 1e-3
_MOST_UNFINISHED = 0.1
# Standard errors are widened until the bootstrap's intervals of this level cover.
_LEVEL, _NORMAL_REACH = 0.9, 1.6449
#: The fewest samples that can give a p-value of 5%.
FEWEST_SAMPLES = 19
# What a descent that cannot start counts as: beyond any statistic that the data give.
_FAR = 1e100
_BATCH = 50


@dataclass(frozen=True)
class Estimator:
    conditions: FiniteSampleConditions
    full: Problem
    tied: Problem | None
    rounds: int

    @classmethod
    def of(
        cls, conditions: FiniteSampleConditions, null: Mapping[str, float | str] | None, rounds: int
    ) -> Self:
        tied = None if null is None else conditions.own_criterion(null)
        return cls(conditions, conditions.own_criterion(), tied, rounds)

    def estimate(
        self, rng: np.random.Generator, starts: int | None, bootstrap: int, progress: bool
    ) -> Result:
        full, tied, problems = self.full, self.tied, []
        frees = list(full.starts(full.likelihood, rng, starts))
        if tied is not None:
            tied_frees = tied.starts(tied.likelihood, rng, starts)
            tied_best = search(tied.likelihood, tied_frees, rounds=self.rounds)[0]
            frees.append(released(tied, full, tied_best.free))
            problems += [] if tied_best.converged else [NO_NULL_MINIMUM]
        optima = search(full.likelihood, counted(frees, "Starts", progress), rounds=self.rounds)
        best, points = optima[0], full.constrain(np.array([optimum.free for optimum in optima]))
        problems += [] if best.converged else [NO_MINIMUM]
        sample = full.family.data()["sample_moments"][1]
        distances = [self.conditions.distance(point, sample) for point in points]
        statistics = {"J": (distances[0], len(self.conditions.labels) - full.size)}
        if tied is not None:
            difference = max(2 * (best.value - tied_best.value), 0.0)
            statistics["distance difference"] = (difference, full.size - tied.size)
        tests = chi_square_tests(statistics)
        covariance = covariance_at(full, best, full.likelihood.curvature(best.free, best.root))
        if bootstrap:
            samples = self._samples(points[0], bootstrap, rng, progress)
            refits = [self._refit(best, sample) for sample in samples]
            drawn = [[refit[:2] for refit in refits]]
            if tied is not None:
                null_point = full.constrain(released(tied, full, tied_best.free))
                samples = self._samples(null_point, bootstrap, rng, progress)
                drawn.append([self._difference(tied_best, sample) for sample in samples])
            tests = _with_bootstrap(tests, *np.array(drawn).transpose(2, 0, 1))
            errors = np.array([refit[2] for refit in refits])
            widening = np.quantile(errors, _LEVEL, axis=0, method="weibull") / _NORMAL_REACH
            covariance = covariance * np.outer(widening, widening)
        columns = {"criterion": [-2 * optimum.value for optimum in optima], "distance": distances}
        return Result.of_estimate(
            points[0],
            covariance=covariance,
            details={
                "optima": optima_table(full, points, **columns, **search_columns(optima)),
                "tests": tests,
                "moments": self.conditions.table(points[:1]),
                "lags": 0,
                "weighting": self.conditions.name,
            },
            problems=problems,
        )

    def _samples(
        self, point: Array, count: int, rng: np.random.Generator, progress: bool
    ) -> Iterable[Array]:
        """The statistics of panels simulated at a point of the full model, with the data's gaps."""
        family, process = self.conditions.family, self.conditions.problem.process(point)
        n = len(family.yields)
        for batch in batched(counted(range(count), "Bootstrap", progress), _BATCH):
            own = process.take(np.zeros(len(batch), dtype=int))
            # A square-root factor's first date has only the right mean and variance.
            states = [own.dynamics.draw_initial(rng)]
            for _ in range(n + n // 4 - 1):
                states.append(own.dynamics.step(states[-1], rng))
            (block,) = own.blocks
            for yields in block.measurement().draw(np.stack(states[-n:], axis=1), rng):
                yield family.statistics(yields + 0 * family.yields)

    def _descend(self, criterion: Problem, sample: Array, start: Array) -> Optimum | None:
        """None if the criterion is not defined at the start."""
        density = Density(criterion.likelihood.tape.with_data({"sample_moments": sample}))
        if not np.isfinite(density(start)[0]):
            return None
        return maximise(density, start, rounds=self.rounds, least_gain=_LEAST_GAIN)

    def _refit(self, best: Optimum, sample: Array) -> tuple[float, bool, Array]:
        """J, whether the descent finished, and each element's error in its own standard errors."""
        constrain, end = self.full.constrain, self._descend(self.full, sample, best.free)
        if end is None:
            return _FAR, False, np.full(self.full.size, _FAR)
        point, steps = constrain(end.free), 1e-4 * end.root.T
        with np.errstate(all="ignore"):
            moves = (constrain(end.free + steps) - constrain(end.free - steps)) / 2e-4
            errors = np.abs(point - constrain(best.free)) / np.linalg.norm(moves, axis=0)
        return self.conditions.distance(point, sample), end.converged, np.fmin(errors, _FAR)

    def _difference(self, tied_best: Optimum, sample: Array) -> tuple[float, bool]:
        """The distance difference, and whether both descents finished."""
        assert self.tied is not None
        tied = self._descend(self.tied, sample, tied_best.free)
        free = tied and self._descend(self.full, sample, released(self.tied, self.full, tied.free))
        if tied is None or free is None:
            return _FAR, False
        return 2 * (free.value - tied.value), tied.converged and free.converged


def _with_bootstrap(tests: pd.DataFrame, simulated: Array, finished: Array) -> pd.DataFrame:
    """From each test's statistics in the simulated samples. None is dropped."""
    if (share := 1 - finished.mean()) > _MOST_UNFINISHED:
        notify(
            f"{share:.0%} of the bootstrap's descents found no minimum, and count where they "
            "stopped. Allow more rounds, or fix weakly identified parameters."
        )
    beyond = (~(simulated < tests[["statistic"]].to_numpy())).sum(axis=1)
    p_value = (1 + beyond) / (1 + simulated.shape[1])
    return tests.assign(bootstrap_p_value=p_value, unfinished=(finished == 0).sum(axis=1))
