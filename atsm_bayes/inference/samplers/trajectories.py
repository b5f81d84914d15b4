"""Chains of nutpie's NUTS on a tape, with no Python in the loop."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import nutpie
import pyarrow
from nutpie import _lib
from nutpie.sample import CompiledModel

from atsm_bayes.errors import EstimationError
from atsm_bayes.inference.density import Density
from atsm_bayes.inference.samplers import callbacks
from atsm_bayes.inference.samplers.chains import Chains, Run
from atsm_bayes.inference.warp import Warp
from atsm_bayes.support.parallel import usable_cores
from atsm_bayes.support.progress import counted
from atsm_bayes.support.types import Array

_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}
_TICKS = 100


@dataclass(frozen=True)
class _Chain(CompiledModel):
    """The density of z, where the free coordinates are warp(z), and the z to start from."""

    density: Density
    warp: Warp
    start: Array
    done: list[float] = field(default_factory=lambda: [0.0])

    @property
    def n_dim(self) -> int:
        return self.density.size

    @property
    def coords(self) -> dict[str, Any]:
        return {}

    def note(self, progress: Any) -> None:
        self.done[0] = progress[0].finished_draws / progress[0].total_draws

    def _make_sampler(self, settings: Any, init_mean: Any, cores: int, *rest: Any) -> Any:
        addresses = callbacks.addresses(self.density.tape, self.warp)
        alive, sizes = (self, addresses), {"axis": self.n_dim}
        log_density, identity = callbacks.for_nutpie()
        model = _lib.PyMcModel(
            _lib.LogpFunc(log_density.address, addresses.ctypes.data, alive),
            _lib.ExpandFunc(self.n_dim, self.n_dim, identity.address, addresses.ctypes.data, alive),
            _lib.PyVariable.new_variables(
                ["z"], ["float64"], [(self.n_dim,)], sizes, {"z": ["axis"]}
            ),
            self.n_dim,
            sizes,
            {},
            lambda seed: np.array(self.start),
            None,
        )
        return _lib.PySampler.from_pymc(settings, cores, model, *rest)


@contextmanager
def _panics_as_errors() -> Iterator[None]:
    """nutpie panics if a chain fails at an unlucky moment. That class cannot be imported."""
    try:
        yield
    except BaseException as error:
        if type(error).__name__ != "PanicException":
            raise
        raise RuntimeError(str(error)) from error


def run_chains(
    density: Density,
    warp: Warp,
    starts: Iterable[Array],
    run: Run,
    title: str,
    settings: Mapping[str, Any],
) -> Chains:
    """A chain from each z in `starts`. `settings` are nutpie's.

    Each chain is a run of its own, since nutpie cannot be told which chain is to start where.
    """
    chains = [_Chain({}, density, warp, start) for start in starts]
    seeds = run.rng.integers(2**63, size=len(chains))
    samplers: dict[int, Any] = {}
    traces: dict[int, Any] = {}
    # To nutpie, an exception in a Python op looks like a divergence, or like a bad start.
    failures = density.tape.failures.pending

    def ticks() -> Iterator[int]:
        shown, cores = 0, usable_cores()
        while len(traces) < len(chains):
            while len(samplers) < cores and (i := len(samplers) + len(traces)) < len(chains):
                samplers[i] = nutpie.sample(
                    chains[i],
                    draws=run.draws,
                    tune=run.tune,
                    chains=1,
                    seed=int(seeds[i]),
                    progress_bar=False,
                    progress_callback=chains[i].note if run.progress else None,
                    return_raw_trace=True,
                    blocking=False,  # A blocking run answers an interrupt with a partial trace.
                    **settings,
                )
            for i in list(samplers):
                with suppress(TimeoutError), _panics_as_errors():
                    traces[i] = samplers[i].wait(timeout=0.01).get_arrow_trace()
                    del samplers[i]
            if failures:
                return
            reached = int(_TICKS * np.mean([chain.done[0] for chain in chains]))
            yield from range(shown, reached)
            shown = reached

    try:
        for _ in counted(ticks(), title, run.progress, _TICKS):
            pass
    except RuntimeError as error:
        if not failures:
            raise EstimationError(
                f"NUTS could not run ({str(error).splitlines()[0]}): check the restrictions and "
                "the prior's bounds, or try sampler='tailored-mh'."
            ) from error
    finally:
        for sampler in samplers.values():
            # A chain that has failed too says so as it stops.
            with suppress(RuntimeError), _panics_as_errors():
                sampler.cancel()
        raised = list(failures.values())
        failures.clear()
    if raised:
        raise raised[0]

    def column(table: int, name: str) -> np.ndarray:
        batches = (pyarrow.record_batch(traces[i][table][0]) for i in range(len(chains)))
        return np.array([batch[name][run.tune :].to_pylist() for batch in batches])

    z, kept = column(0, "z"), {ours: column(1, theirs) for theirs, ours in _STATS.items()}
    return Chains.from_warped(warp, z, kept)
