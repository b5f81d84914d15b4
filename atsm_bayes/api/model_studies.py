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
        """Its name in the zoo, or that of its file."""
        return self._specification.name

    @property
    def settings(self) -> dict[str, Any]:
        """A copy of every setting by name, defaults included."""
        return copy.deepcopy(self._specification.settings)

    @property
    def prior(self) -> Prior:
        """The prior, with any changes made to it."""
        return self._specification.prior

    def prior_predictive(
        self, data: YieldPanel, *, draws: int = 1000, seed: int | None = None
    ) -> PriorPredictive:
        """Simulate parameters, factors and yields from the prior, to see what it implies.

        Parameters
        ----------
        data
            Supplies the dates and maturities, and the scale of any prior marked standardised.
        draws
            The number of samples, each from its own draw of the parameters. Constraints such as
            stationarity truncate the prior.
        seed
            A whole number repeats the draws. By default they are fresh.

        Returns
        -------
        PriorPredictive
            The samples, with tables and a plot of them.

        Examples
        --------
        >>> implied = model.prior_predictive(data, draws=200, seed=1)
        >>> half_life = implied.summary().loc["half_life", ["q05", "q95"]]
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
        """Turn economic beliefs into a prior that is otherwise close to this model's.

        Each belief is a 90% range, (low, high). State at least one.

        Parameters
        ----------
        data
            As in `prior_predictive`.
        mean_short_rate
            The short rate's long-run mean, in percent a year.
        mean_spread
            The 10-year yield's long-run spread over the short rate, in percentage points.
        half_life
            Of a shock to the most persistent factor, in years.
        seed
            Of the random numbers. None takes a fresh one.
        mean_inflation, mean_real_rate
            For `real-nominal`: the long-run means of inflation and of the real short rate, in
            percent a year.

        Returns
        -------
        Prior
            Pass it to `model` as `prior=`, or write its file with `save`.

        Raises
        ------
        SpecificationError
            If no belief is stated, or no prior of this model's form meets them all.

        Examples
        --------
        >>> prior = model.elicit(data, mean_short_rate=(2, 5))
        >>> revised = ab.model("gaussian", n_factors=2, prior=prior)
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

        Each replication draws parameters from the prior, simulates a panel and fits it. If all is
        right, the true values rank uniformly among the posterior draws.

        Parameters
        ----------
        data
            The simulated panels have its dates and maturities.
        sampler
            As in `sample`.
        replications
            The number of panels to simulate and fit.
        draws, tune, chains
            Of each fit. By default, one chain of 500 draws after 300. It needs 100 draws in all.
        seed
            Of the random numbers. None takes a fresh one.
        executor
            A number of local processes, or a `concurrent.futures.Executor`. By default, one process
            a core.
        progress
            Whether to show a progress bar, in a terminal or a notebook.
        **options
            The sampler's own.

        Returns
        -------
        Calibration
            The ranks, and tests of their uniformity.

        Raises
        ------
        EstimationError
            If every replication fails. If only some do, it warns.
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
        """Check local identification: whether the data could tell the parameters apart.

        Parameters
        ----------
        data
            The yields, with any macro series and surveys.
        at
            The point to check at, as parameters by name. Those left out take rough estimates from
            the data.

        Returns
        -------
        Identification
            The verdict, and the parameters that are not identified. Print it for a report.

        Raises
        ------
        SpecificationError
            If `at` names no parameter of the model, or breaks a constraint such as stationarity.

        Examples
        --------
        >>> model.identification(data).identified
        True
        """
        from atsm_bayes.inference.identification import identify_at

        return identify_at(self._specification.problem(data, with_prior=False), at or {})

    def _sampler(self, name: str | None, options: Mapping[str, Any]) -> Callable[..., Result]:
        table = {**SAMPLERS, **self._specification.definition.samplers}
        return find_method("sampler", table, name or self._specification.sampler, options)
