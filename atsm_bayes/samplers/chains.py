"""What a sampler is asked for, and what it gives back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from atsm_bayes.kernels.jit import Array


@dataclass(frozen=True)
class Run:
    draws: int
    tune: int
    chains: int
    rng: np.random.Generator
    progress: bool = False
    #: True if the user left the length to us, so that a run which fails may be made longer.
    may_extend: bool = False


@dataclass(frozen=True)
class Chains:
    free: Array  # (chain, draw, coordinate)
    stats: dict[str, np.ndarray]  # each (chain, draw, ...)
    details: dict[str, Any] = field(default_factory=dict)
