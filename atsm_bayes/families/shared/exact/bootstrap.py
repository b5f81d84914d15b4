"""The parametric bootstrap of Hamilton and Wu's section 4.1, for any reduced form."""

import pickle
import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from atsm_bayes.backend.linalg.stable import spectral_radius
from atsm_bayes.errors import Flaw, notify
from atsm_bayes.families.shared.exact.bias import corrected, estimate_bias
from atsm_bayes.families.shared.exact.regressions import Regression, Regressions
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.result import Result
from atsm_bayes.support.limits import check_limit
from atsm_bayes.support.parallel import run_each
from atsm_bayes.support.progress import counted
from atsm_bayes.support.types import Array

# Fixed, so that not even rounding depends on the number of workers.
_BATCH_SIZE = 50
# With a larger share of failures, the bands describe a selected sample.
_MOST_FAILED = 0.1
_UNPACKING = threading.Lock()


@dataclass(frozen=True)
class Estimator(ABC):
    """For a family with a `system` and its `regressions`. A pickled one leaves its tapes behind."""

    problem: Problem

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @property
    def family(self) -> Any:
        return self.problem.family

    @abstractmethod
    def fit(self, regressions: Regressions, rng: np.random.Generator) -> Result:
        """The estimate on the data, whose regressions may have been corrected for bias."""

    @abstractmethod
    def refit(self, regressions: Regressions, table: Array, estimate: Array) -> Array | str:
        """The point estimated on a simulated table, or a few words on why there is none."""


def run_estimator(
    estimator: Estimator,
    rng: np.random.Generator,
    bootstrap: int,
    bias_correction: bool,
    executor: Executor | None,
    progress: bool,
) -> Result:
    """The options that these estimators share."""
    check_limit("result", bootstrap * estimator.problem.size)
    system, regressions = estimator.family.system, estimator.family.regressions
    for_bias, for_starts, for_samples = rng.spawn(3)
    bias, details = None, {}
    if bias_correction:
        details["uncorrected_largest_root"] = system.largest_root(regressions)
        bias = estimate_bias(system, regressions, for_bias)
        regressions = corrected(system, regressions, bias)
    result = estimator.fit(regressions, for_starts)
    assert result.estimate is not None
    transition = estimator.problem.process(result.estimate).arrays["transition"][0]
    root = float(spectral_radius(transition))
    if root >= 1:
        notify(
            f"The estimated physical dynamics are explosive, with a root of {root:.4f}, so distant "
            "forecasts and premia are too. Use a longer sample, or sample with a prior."
        )
    result.details |= details | {"largest_root": root}
    if bootstrap:
        plan = _Plan(estimator, regressions, bias, result.estimate)
        _record(result, _replicate(plan, for_samples, bootstrap, executor, progress))
    return result


@dataclass(frozen=True)
class _Plan:
    estimator: Estimator
    truth: Regressions
    bias: Sequence[Array] | None
    estimate: Array

    def run(self, job: tuple[int, int]) -> list[Array | str]:
        (seed, count), system = job, self.estimator.family.system
        noise = np.random.default_rng(seed).standard_normal((count, *system.table.shape))
        with np.errstate(all="ignore"):
            return [self._refit(table) for table in system.simulate(self.truth, noise)]

    def _refit(self, table: Array) -> Array | str:
        system = self.estimator.family.system
        try:
            regressions: list[Regression] = system.fit(table)
            if self.bias is not None:
                # Kilian's bootstrap after bootstrap: every sample has the first one's bias.
                regressions = corrected(system, regressions, self.bias)
            point = self.estimator.refit(regressions, table, self.estimate)
        except np.linalg.LinAlgError:
            return "singular"
        return point if isinstance(point, str) or np.isfinite(point).all() else "not finite"


@lru_cache(maxsize=2)
def _unpacked(plan: bytes) -> _Plan:
    return pickle.loads(plan)


def _run_packed(plan: bytes, job: tuple[int, int]) -> list[Array | str]:
    """A worker unrolls the tapes once, however many batches it is given."""
    with _UNPACKING:
        unpacked = _unpacked(plan)
    return unpacked.run(job)


def _replicate(
    plan: _Plan, rng: np.random.Generator, count: int, executor: Executor | None, progress: bool
) -> list[Array | str]:
    sizes = np.diff(np.r_[0:count:_BATCH_SIZE, count]).tolist()
    jobs = list(zip(rng.integers(2**63, size=len(sizes)).tolist(), sizes, strict=True))
    run = plan.run if executor is None else partial(_run_packed, pickle.dumps(plan))
    batches = dict(counted(run_each(run, jobs, executor), "Bootstrap", progress, len(jobs)))
    return [outcome for number in range(len(jobs)) for outcome in batches[number]]


def _record(result: Result, outcomes: Sequence[Array | str]) -> None:
    draws = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    reasons = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    counts = pd.Series({"succeeded": len(draws)} | reasons, name="replications")
    result.details["bootstrap"] = counts.rename_axis("outcome").to_frame()
    if draws:
        result.points = np.array(draws)[None]
    if failed := reasons.total():
        why = ", ".join(f"{reason}: {count}" for reason, count in reasons.most_common())
        message = (
            f"{failed} of {len(outcomes)} bootstrap replications failed and were left out ({why})."
        )
        if failed > _MOST_FAILED * len(outcomes):
            result.problems.append(
                Flaw("bootstrap", f"{message} Restrict the model, or sample it with a prior.")
            )
        else:
            notify(message)
