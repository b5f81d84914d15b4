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

from atsm_bayes.analysis.forecast import measure, simulate_states
from atsm_bayes.analysis.updating import extended
from atsm_bayes.data import YieldPanel
from atsm_bayes.errors import AtsmError, AtsmWarning
from atsm_bayes.files import replacing
from atsm_bayes.modelling import Model

# Filtering is what costs time, so paths beyond this many share a draw and its last state.
_MOST_DRAWS = 400


class Outcome(NamedTuple):
    draws: np.ndarray  # (origin, path, horizon, maturity); NaN where no forecast could be made
    status: str  # "converged", "not converged" or "failed"
    message: str


def origin_generator(seed: int, name: str, origin: pd.Timestamp) -> np.random.Generator:
    """Random numbers that depend on no other origin, and on no other model."""
    return np.random.default_rng(
        [seed, origin.toordinal(), *hashlib.sha256(name.encode()).digest()[:4]]
    )


@dataclass(frozen=True)
class Window:
    name: str
    model: Model
    data: YieldPanel  # from the window's first date to its last origin, and no further
    origins: pd.DatetimeIndex
    horizons: Sequence[int]
    maturities: Sequence[float]
    paths: int
    seed: int
    method: str | None
    options: Mapping[str, Any]

    def file(self, folder: Path) -> Path:
        """Its name covers all that the outcome depends on, so a stale one is never taken."""
        data, specification = self.data, self.model._specification
        settings = (
            self.name,
            self.horizons,
            self.maturities,
            self.paths,
            self.seed,
            self.method,
            self.options,
        )
        parts = [specification.to_json(), json.dumps(settings, default=repr, sort_keys=True)]
        parts += [data.yield_type, data.compounding, str(self.origins.tolist())]
        parts += [frame.to_csv() for frame in (data.yields, data.macro) if frame is not None]
        digest = hashlib.sha256("\n".join(parts).encode()).hexdigest()[:20]
        return folder / f"{self.origins[0]:%Y-%m-%d}-{digest}.npz"

    def run(self) -> Outcome:
        draws = np.full(
            (len(self.origins), self.paths, len(self.horizons), len(self.maturities)),
            np.nan,
            np.float32,
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AtsmWarning)  # The outcome carries what matters.
            try:
                return self._fill(draws)
            except (AtsmError, np.linalg.LinAlgError) as error:
                return Outcome(draws, "failed", str(error))

    def _fill(self, draws: np.ndarray) -> Outcome:
        sample = self.data.select(end=self.origins[0])
        seed = int(origin_generator(self.seed, f"{self.name} fit", self.origins[0]).integers(2**32))
        fit = self.model._fit(sample, self.method, seed, False, self.options)
        process = fit._fitted.process.spread(min(self.paths, _MOST_DRAWS))
        for position, origin in enumerate(self.origins):
            rng, panel = origin_generator(self.seed, self.name, origin), fit.data
            seen = self.model._specification.prepare(self.data.select(end=origin))
            if seen.dates[-1] < origin:
                continue  # No yields on this date, so there is nothing new to forecast from.
            if origin > panel.dates[-1]:
                panel = extended(panel, seen)
            rounds = []
            last = process.draw_last(panel, rng)
            for _ in range(-(-self.paths // process.n_draws)):
                states = simulate_states(process, last, max(self.horizons), rng)
                rounds.append(
                    measure(
                        process, states[:, np.array(self.horizons) - 1], list(self.maturities), rng
                    )
                )
            draws[position] = np.concatenate(rounds)[: self.paths]
        return Outcome(
            draws, "converged" if fit.converged else "not converged", " ".join(fit.problems)
        )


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
