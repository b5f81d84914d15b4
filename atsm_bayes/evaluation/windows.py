"""One window of a backtest: a fit, and forecasts from each origin until the next refit."""

import hashlib
import json
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from atsm_bayes.api.model import Model
from atsm_bayes.data import YieldPanel
from atsm_bayes.errors import AtsmError, AtsmWarning
from atsm_bayes.outputs.analysis.forecast import measure, simulate_states
from atsm_bayes.statespace.process import Process
from atsm_bayes.support.files import replacing
from atsm_bayes.support.types import Array

# Filtering is what costs time, so paths beyond this many share a draw and its last state.
_MOST_DRAWS = 400


class Outcome(NamedTuple):
    draws: np.ndarray  # (origin, path, horizon, maturity); NaN where no forecast could be made
    status: str  # "converged", "not converged" or "failed"
    message: str


class Design(NamedTuple):
    """What every forecast of a backtest shares."""

    horizons: Sequence[int]
    maturities: Sequence[float]
    paths: int
    seed: int

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the draws from one origin."""
        return self.paths, len(self.horizons), len(self.maturities)

    def generator(self, name: str, origin: pd.Timestamp) -> np.random.Generator:
        """Random numbers that depend on no other origin, and on no other model."""
        digest = hashlib.sha256(name.encode()).digest()
        return np.random.default_rng([self.seed, origin.toordinal(), *digest[:4]])


@dataclass(frozen=True)
class Window:
    name: str
    model: Model
    method: str | None
    options: Mapping[str, Any]
    data: YieldPanel  # from the window's first date to its last origin, and no further
    origins: pd.DatetimeIndex
    design: Design

    def file(self, folder: Path) -> Path:
        """Its name covers all that the outcome depends on, so a stale one is never taken."""
        data, specification = self.data, self.model._specification
        settings = self.name, self.design, self.method, dict(self.options)
        parts = [specification.key(), json.dumps(settings, default=repr, sort_keys=True)]
        parts += [data.yield_type, data.compounding, str(self.origins.tolist())]
        frames = data.yields, data.macro, data.surveys
        parts += [frame.to_csv() for frame in frames if frame is not None]
        digest = hashlib.sha256("\n".join(parts).encode()).hexdigest()[:20]
        return folder / f"{self.origins[0]:%Y-%m-%d}-{digest}.npz"

    def run(self) -> Outcome:
        draws = np.full((len(self.origins), *self.design.shape), np.nan, np.float32)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AtsmWarning)  # The outcome carries what matters.
            try:
                return self._fill(draws)
            except (AtsmError, np.linalg.LinAlgError) as error:
                return Outcome(draws, "failed", str(error))

    def _fill(self, draws: np.ndarray) -> Outcome:
        design, sample = self.design, self.data.select(end=self.origins[0])
        seed = int(design.generator(f"{self.name} fit", self.origins[0]).integers(2**32))
        fit = self.model._fit(sample, self.method, seed, False, self.options)
        process = fit._draws.process.spread(min(design.paths, _MOST_DRAWS))
        for position, origin in enumerate(self.origins):
            seen = self.model._specification.prepare(self.data.select(end=origin))
            if seen.dates[-1] < origin:
                continue  # No yields on this date, so there is nothing new to forecast from.
            panel = (
                self.model._specification.extended(fit.data, seen)
                if origin > fit.data.dates[-1]
                else fit.data
            )
            draws[position] = self._paths(process, panel, design.generator(self.name, origin))
        status = "converged" if fit.converged else "not converged"
        return Outcome(draws, status, " ".join(fit.problems))

    def _paths(self, process: Process, panel: YieldPanel, rng: np.random.Generator) -> Array:
        horizons, maturities, paths, _ = self.design
        last, rounds = process.draw_last(panel, rng), []
        for _ in range(-(-paths // process.n_draws)):
            states = simulate_states(process, last, max(horizons), rng)[:, np.array(horizons) - 1]
            rounds.append(measure(process, states, list(maturities), rng))
        return np.concatenate(rounds)[:paths]


def keep(outcome: Outcome, path: Path) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **outcome._asdict())


def recall(path: Path) -> Outcome | None:
    """None if the window was not finished, or its file is damaged."""
    try:
        with np.load(path, allow_pickle=False) as stored:
            return Outcome(stored["draws"], str(stored["status"]), str(stored["message"]))
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
