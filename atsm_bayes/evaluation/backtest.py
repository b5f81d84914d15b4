"""Out-of-sample forecasts from many origins, scored against two benchmarks."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from atsm_bayes.analysis.forecast import checked_horizon
from atsm_bayes.analysis.pooling import pool_weights, pooled
from atsm_bayes.checks import by_name, maturity_list, whole_number
from atsm_bayes.data import YieldPanel
from atsm_bayes.data.prepare import prepare_discrete
from atsm_bayes.errors import (
    ConvergenceWarning,
    DataError,
    EstimationError,
    notify,
    unknown_name,
)
from atsm_bayes.evaluation.rivals import RIVALS
from atsm_bayes.evaluation.scores import diebold_mariano, score
from atsm_bayes.evaluation.windows import Outcome, Window, keep, origin_generator, recall
from atsm_bayes.files import make_folder
from atsm_bayes.kernels.jit import Array
from atsm_bayes.limits import check_limit
from atsm_bayes.modelling import Model
from atsm_bayes.parallel import run_each, using
from atsm_bayes.progress import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BASELINE, _POOL = "random walk", "pool"
_FEWEST_DATES = 24


class Backtest:
    """`scores` has a row for each model, origin, horizon and maturity. `windows` has one for each
    refit, with its status. `weights` has the pool's, if there are several models."""

    def __init__(
        self, scores: pd.DataFrame, windows: pd.DataFrame, weights: pd.DataFrame | None
    ) -> None:
        self.scores, self.windows, self.weights = scores, windows, weights

    def table(self, by_maturity: bool = True) -> pd.DataFrame:
        """Mean scores on the outcomes that every model forecast.

        The ratios are to the random walk, so below one is better, and the p-values are
        Diebold-Mariano tests against it. Coverage is of the 90% band.
        """
        scores = self.scores.assign(squared=self.scores["error"] ** 2)
        complete = (
            scores["crps"].notna().groupby(["origin", "horizon", "maturity"]).transform("all")
        )
        levels = ["model", "horizon", *["maturity"] * by_maturity]
        losses = scores[complete].groupby([*levels, "origin"], sort=False).mean()
        rows = {}
        for key, own in losses.groupby(levels, sort=False):
            own, base = own.droplevel(levels), losses.xs((_BASELINE, *key[1:]), level=levels)
            rows[key] = {
                "origins": len(own),
                "rmse": np.sqrt(own["squared"].mean()),
                "crps": own["crps"].mean(),
                "log_score": own["log_score"].mean(),
                "coverage": own["covered"].mean(),
                "rmse_ratio": np.sqrt(own["squared"].mean() / base["squared"].mean()),
                "crps_ratio": own["crps"].mean() / base["crps"].mean(),
                "rmse_p": diebold_mariano((own["squared"] - base["squared"]).to_numpy(), key[1]),
                "crps_p": diebold_mariano((own["crps"] - base["crps"]).to_numpy(), key[1]),
            }
        if not rows:
            raise EstimationError("No outcome was forecast by every model: see `windows` for why.")
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(levels)

    def pit(self, bins: int = 10) -> pd.DataFrame:
        """The share of outcomes in each bin of the forecast's distribution. Flat is calibrated."""
        values = self.scores["pit"].dropna()
        edges = (np.minimum(np.floor(values * whole_number("bins", bins)), bins - 1) + 1) / bins
        counts = edges.groupby(["model", "horizon", "maturity"], sort=False).value_counts(
            normalize=True
        )
        return counts.unstack(fill_value=0.0).reindex(
            columns=np.arange(1, bins + 1) / bins, fill_value=0.0
        )

    def plot(self) -> "Figure":
        """PIT histograms by model and horizon, over all maturities."""
        from atsm_bayes.plots.evaluation import pit_histograms

        return pit_histograms(self.pit())


def backtest(
    models: Model | Sequence[Model] | Mapping[str, Model],
    data: YieldPanel,
    *,
    start: object,
    end: object = None,
    horizons: Sequence[int] = (1, 6, 12),
    refit_every: int = 12,
    window: int | None = None,
    method: str | Mapping[str, str] | None = None,
    options: Mapping[str, Any] | None = None,
    paths: int = 2000,
    seed: int = 0,
    executor: Executor | int | None = None,
    folder: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Backtest:
    """Forecast from every date from `start` to `end`, with only the data known by then.

    Parameters
    ----------
    horizons, refit_every, window
        In periods of the data. Between refits, new dates are filtered. With no `window`, the
        sample expands.
    method, options
        An estimator to use in place of sampling, or one for each of some models by name, and
        arguments for `sample` or `estimate`.
    executor
        Or a number of local processes. By default, one a core. It does not change the results.
    folder
        Finished windows are kept here, so that a backtest that was interrupted resumes.
    """
    named = by_name(models, Model, lambda model: model.name, reserved=(*RIVALS, _POOL))
    horizons = sorted(
        {checked_horizon(h) for h in (horizons if np.iterable(horizons) else [horizons])}
    )
    refit_every, paths = whole_number("refit_every", refit_every), whole_number("paths", paths, 20)
    panel = prepare_discrete(data)
    origins = panel.select(start, end).dates
    origins = (
        origins[origins < panel.dates[-min(horizons)]]
        if horizons and len(panel.dates) > horizons[0]
        else origins[:0]
    )
    if origins.empty:
        raise DataError(
            "No origin has an outcome to forecast: start earlier, or shorten the horizons."
        )
    first = panel.dates.get_loc(origins[0])
    window = None if window is None else whole_number("window", window, _FEWEST_DATES)
    if first + 1 < _FEWEST_DATES:
        raise DataError(
            f"The first origin has {first + 1} dates behind it: start after at least "
            f"{_FEWEST_DATES}."
        )
    known = panel.yields.iloc[max(0, first + 1 - (window or first + 1)) : first + 1].notna().any()
    if not known.all():
        notify(
            f"Not scored, as they start after the first origin: {list(known.index[~known])} months."
        )
    maturities = maturity_list(known.index[known])
    check_limit("result", (len(named) + 3) * len(origins) * paths * len(horizons) * len(maturities))

    def sample_from(position: int) -> pd.Timestamp:
        return panel.dates[0 if window is None else max(0, position + 1 - window)]

    for name in method if isinstance(method, Mapping) else ():
        if name not in named:
            raise unknown_name("model", name, named)
    jobs = []
    for name, model in named.items():
        own_method = method.get(name) if isinstance(method, Mapping) else method
        model._check_options(own_method, options or {})
        for offset in range(0, len(origins), refit_every):
            own = origins[offset : offset + refit_every]
            seen = panel.select(sample_from(first + offset), own[-1])
            jobs.append(
                Window(
                    name,
                    model,
                    seen,
                    own,
                    horizons,
                    maturities,
                    paths,
                    whole_number("seed", seed, 0),
                    own_method,
                    dict(options or {}),
                )
            )
    outcomes = _run(jobs, executor, None if folder is None else Path(folder), progress)

    draws = {
        name: np.concatenate(
            [o.draws for job, o in zip(jobs, outcomes, strict=True) if job.name == name]
        )
        for name in named
    }
    yields = panel.yields[maturities]
    for name, rival in RIVALS.items():
        samples = (
            yields.loc[sample_from(first + i) : origin].to_numpy()
            for i, origin in enumerate(origins)
        )
        draws[name] = np.array(
            [
                rival(
                    sample,
                    np.array(maturities, float),
                    horizons,
                    paths,
                    origin_generator(seed, name, origin),
                )
                if np.isfinite(sample).any(axis=0).all()
                else np.full((paths, len(horizons), len(maturities)), np.nan)
                for sample, origin in zip(samples, origins, strict=True)
            ]
        )
    realised = np.stack(
        [yields.shift(-horizon).loc[origins].to_numpy() for horizon in horizons], axis=1
    )
    index = pd.MultiIndex.from_product(
        [origins, horizons, maturities], names=["origin", "horizon", "maturity"]
    )
    scored = {name: _score(own, realised) for name, own in draws.items()}
    weights = None
    if len(named) > 1:
        mixed, shares = _pool(
            [draws[n] for n in named],
            np.stack([scored[n]["log_score"] for n in named], -1),
            horizons,
        )
        scored[_POOL] = _score(mixed, realised)
        weights = pd.DataFrame(
            shares.reshape(-1, len(named)), index.droplevel("maturity").unique(), list(named)
        )
    frames = {
        name: pd.DataFrame({k: v.ravel() for k, v in own.items()}, index)
        for name, own in scored.items()
    }
    return Backtest(pd.concat(frames, names=["model"]), _window_table(jobs, outcomes), weights)


def _run(
    jobs: list[Window], executor: Executor | int | None, folder: Path | None, progress: bool
) -> list[Outcome]:
    done: dict[int, Outcome] = {}
    if folder is not None:
        make_folder(folder)
        files = [job.file(folder) for job in jobs]
        done = {i: outcome for i, file in enumerate(files) if (outcome := recall(file)) is not None}
        if done:
            notify(f"Resumed: {len(done)} of {len(jobs)} windows were finished already.")
    left = [position for position in range(len(jobs)) if position not in done]
    with using(1 if len(left) < 2 and executor is None else executor) as pool:
        finished = run_each(Window.run, [jobs[position] for position in left], pool)
        for number, outcome in counted(finished, "Windows", progress, len(left)):
            done[left[number]] = outcome
            if folder is not None:
                keep(outcome, files[left[number]])
    return [done[position] for position in range(len(jobs))]


def _score(draws: Array, realised: Array) -> dict[str, Array]:
    """From (origin, path, horizon, maturity). An origin with no forecast scores NaN."""
    rows = []
    for own, outcomes in zip(draws, realised, strict=True):
        made = bool(np.isfinite(own).all())
        values = score(np.moveaxis(np.nan_to_num(own).astype(float), 0, -1), outcomes)
        rows.append(
            {name: x if made or name == "outcome" else x * np.nan for name, x in values.items()}
        )
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _pool(draws: list[Array], log_scores: Array, horizons: Sequence[int]) -> tuple[Array, Array]:
    """At each origin and horizon, weights come from the forecasts whose outcomes were known."""
    mixed = np.empty_like(draws[0])
    shares = np.empty((len(mixed), len(horizons), len(draws)))
    for origin in range(len(mixed)):
        for column, horizon in enumerate(horizons):
            past = log_scores[: max(0, origin + 1 - horizon), column].reshape(-1, len(draws))
            # A date's maturities move together, so together they count as about one outcome.
            weights = shares[origin, column] = pool_weights(past, log_scores.shape[2])
            mixed[origin, :, column] = pooled([own[origin, :, column] for own in draws], weights)
    return mixed, shares


def _window_table(jobs: Sequence[Window], outcomes: Sequence[Outcome]) -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples(
        [(job.name, job.origins[0]) for job in jobs], names=["model", "origin"]
    )
    table = pd.DataFrame([outcome[1:] for outcome in outcomes], index, ["status", "message"])
    for name, own in table.groupby("model", sort=False):
        if (own["status"] == "failed").all():
            raise EstimationError(
                f"Every window of {name} failed. The first: {own['message'].iloc[0]}"
            )
        for status, some in own[own["status"] != "converged"].groupby("status"):
            notify(
                f"{len(some)} of {len(own)} windows of {name}: {status}. The first, "
                f"{some.index[0][1]:%Y-%m}: {some['message'].iloc[0]}",
                ConvergenceWarning,
            )
    return table
