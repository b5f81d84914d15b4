"""What can be learnt of a model before it is fitted: its prior, identification and calibration."""

import copy
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from atsm_bayes.api.specification import Specification
from atsm_bayes.data import YieldPanel
from atsm_bayes.inference.prior.spec import Prior
from atsm_bayes.inference.result import Result
from atsm_bayes.inference.samplers import SAMPLERS
from atsm_bayes.outputs.analysis.elicitation import elicit
from atsm_bayes.outputs.analysis.prior_predictive import PriorPredictive, prior_predictive
from atsm_bayes.support.checks import generator, run_lengths, whole_number
from atsm_bayes.support.lookup import find_method

if TYPE_CHECKING:
    from atsm_bayes.inference.identification import Identification
    from atsm_bayes.outputs.analysis.calibration import Calibration


class ModelStudies:
    __slots__ = ("_specification",)

    def __init__(self, specification: Specification) -> None:
        self._specification = specification

    @property
    def name(self) -> str:
        """Its name in the zoo, or its file's."""
        return self._specification.name

    @property
    def settings(self) -> dict[str, Any]:
        """A copy of every setting, defaults included."""
        return copy.deepcopy(self._specification.settings)

    @property
    def prior(self) -> Prior:
        """The prior, with any changes made to it."""
        return self._specification.prior

    def prior_predictive(
        self, data: YieldPanel, *, draws: int = 1000, seed: int | None = None
    ) -> PriorPredictive:
        """Simulate parameters, factors and yields from the prior, truncation included.

        `data` supplies the dates and maturities, and the scale of any prior marked standardised.
        """
        problem = self._specification.problem(data)
        return prior_predictive(problem, whole_number("draws", draws), generator(seed))

    def elicit(
        self,
        data: YieldPanel,
        *,
        mean_short_rate: Sequence[float] | None = None,
        mean_spread: Sequence[float] | None = None,
        half_life: Sequence[float] | None = None,
        seed: int | None = 0,
        mean_inflation: Sequence[float] | None = None,
        mean_real_rate: Sequence[float] | None = None,
    ) -> Prior:
        """A prior, close to this model's, that meets beliefs given as 90% ranges (low, high).

        They concern the long-run short rate and the 10-year yield's long-run spread over it, in
        percent, and the half-life of the most persistent factor, in years. Pass the result as
        `prior=`, or write its file with `save`. The model `real-nominal` also takes long-run
        inflation and the long-run real short rate, in percent.
        """
        stated = {
            "mean_short_rate": mean_short_rate,
            "mean_spread": mean_spread,
            "half_life": half_life,
            "mean_inflation": mean_inflation,
            "mean_real_rate": mean_real_rate,
        }
        beliefs = {name: ends for name, ends in stated.items() if ends is not None}
        with threadpool_limits(1):
            return elicit(self._specification.problem(data), beliefs, generator(seed))

    def calibrate(
        self,
        data: YieldPanel,
        sampler: str | None = None,
        *,
        replications: int = 200,
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        seed: int | None = 0,
        executor: Executor | int | None = None,
        progress: bool = True,
        **options: Any,
    ) -> "Calibration":
        """Check the model, its prior and a sampler together, by simulation-based calibration.

        Each replication simulates a panel shaped like `data` and fits it, by default with one
        chain of 500 draws after 300. `executor` is as in `backtest`.
        """
        from atsm_bayes.outputs.analysis.calibration import calibrate

        function = self._sampler(sampler, options)
        lengths = run_lengths((500, 300, 1), draws, tune, chains)
        whole_number("draws", lengths[0] * lengths[2], 100)
        count = whole_number("replications", replications)
        problem = self._specification.problem(data)
        return calibrate(
            problem, function, options, lengths, count, generator(seed), executor, progress
        )

    def identification(
        self, data: YieldPanel, at: Mapping[str, Any] | None = None
    ) -> "Identification":
        """Whether the data could tell the parameters apart near a point, and which they could not.

        `at` gives parameters by name. Those left out take rough estimates from the data.
        """
        from atsm_bayes.inference.identification import identify_at

        return identify_at(self._specification.problem(data, with_prior=False), at or {})

    def _sampler(self, name: str | None, options: Mapping[str, Any]) -> Callable[..., Result]:
        table = {**SAMPLERS, **self._specification.definition.samplers}
        return find_method("sampler", table, name or self._specification.sampler, options)
