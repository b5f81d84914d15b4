"""NUTS by nutpie, on a tape and with no Python in the loop."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import nutpie
from nutpie import _lib
from nutpie.sample import CompiledModel

from atsm_bayes.errors import SpecificationError, notify
from atsm_bayes.inference.density import Density
from atsm_bayes.inference.normal import Normal
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.result import Result
from atsm_bayes.kernels.jit import Array, as_input
from atsm_bayes.parallel import usable_cores
from atsm_bayes.samplers.chains import Chains, Run, dispersed_start
from atsm_bayes.samplers.modes import find_modes, sample_modes
from atsm_bayes.tape import callbacks

_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True)
class _Whitened(CompiledModel):
    """The density of z, where the free coordinates are centre + root @ z."""

    density: Density
    centre: Array
    root: Array

    @property
    def n_dim(self) -> int:
        return self.density.size

    @property
    def coords(self) -> dict[str, Any]:
        return {}

    def _initial_point(self, seed: int) -> Array:
        around = Normal(self.centre, self.root)
        return dispersed_start(self.density, around, np.random.default_rng(seed))

    def _make_sampler(self, settings: Any, init_mean: Any, cores: int, *rest: Any) -> Any:
        tape = self.density.tape
        arrays = tape.program, tape.constants, self.centre, self.root
        addresses = np.array([word for a in arrays for word in (a.ctypes.data, a.size)], np.int64)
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
            self._initial_point,
            None,
        )
        return _lib.PySampler.from_pymc(settings, cores, model, *rest)


def run_nuts(
    density: Density, around: Normal, run: Run, *, target_accept: float = 0.9, max_depth: int = 9
) -> Chains:
    """Chains started from `around`, a rough approximation to the density."""
    if not 0 < target_accept < 1:
        raise SpecificationError(f"target_accept is {target_accept}: give a number from 0 to 1.")
    centre, root = as_input(around.centre), as_input(around.root)
    sampler = nutpie.sample(
        _Whitened({}, density, centre, root),
        draws=run.draws,
        tune=run.tune,
        chains=run.chains,
        cores=usable_cores(),
        seed=int(run.rng.integers(2**63)),
        progress_bar=run.progress,
        save_warmup=False,
        blocking=False,  # A blocking run answers an interrupt with a partial trace.
        target_accept=target_accept,
        maxdepth=max_depth,
        adaptation="low_rank",
        mass_matrix_eigval_cutoff=1.01,  # In effect a dense metric.
    )
    try:
        trace = sampler.wait()
    except BaseException:
        sampler.cancel()
        raise
    stats = {ours: trace["sample_stats"][theirs].to_numpy() for theirs, ours in _STATS.items()}
    return Chains(centre + trace["posterior"]["z"].to_numpy() @ root.T, stats)


def sample(
    problem: Problem,
    run: Run,
    *,
    target_accept: float = 0.9,
    max_depth: int = 9,
    starts: int | None = None,
) -> Result:
    """NUTS in each mode that matters. A run of default length that fails is tried once more."""
    density = problem.posterior
    modes = find_modes(density, problem.starts(density, run.rng, starts), run.rng)
    sampler = partial(run_nuts, density, target_accept=target_accept, max_depth=max_depth)
    result = sample_modes(problem, modes, sampler, run)
    if not (run.may_extend and (problems := result.all_problems(problem))):
        return result
    cautious = partial(sampler, target_accept=1 - (1 - target_accept) / 4)
    longer = replace(run, draws=2 * run.draws, tune=2 * run.tune)
    result = sample_modes(problem, modes, cautious, longer)
    result.details["first_attempt"] = " ".join(problems)
    notify(f"Ran again, longer and with smaller steps. In the first run: {' '.join(problems)}")
    return result
