"""`tailored-mh` and `rw-mh`: block Metropolis-Hastings on a problem's posterior."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from atsm_bayes.errors import SpecificationError
from atsm_bayes.inference.diagnostics import effective_size, inefficiency
from atsm_bayes.inference.normal import Normal
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.result import Result
from atsm_bayes.inference.samplers.blocks import BlockSampler, RandomWalk, Tailored, make_tailor
from atsm_bayes.inference.samplers.chains import Chains, Run, dispersed_start
from atsm_bayes.inference.samplers.modes import find_modes, sample_modes
from atsm_bayes.support.parallel import run_all
from atsm_bayes.support.progress import counted
from atsm_bayes.support.types import Array, Indices

#: "fixed" for the family's own, "random" for new ones each sweep, or selections by block name.
type Blocks = str | Mapping[str, Sequence[str]]


def block_positions(problem: Problem, blocks: Blocks = "fixed") -> dict[str, Indices]:
    """Each block's positions in a point. Whatever no block names makes up a last one."""
    space = problem.space
    if blocks in ("fixed", "random"):
        own = {", ".join(group.names): group.names for group in space.groups}
        blocks = problem.family.blocks() or own
    if not isinstance(blocks, Mapping):
        raise SpecificationError(
            f"blocks is {blocks!r}: give 'fixed', 'random', or lists of parameters by block name."
        )
    positions, left = {}, np.ones(problem.size, dtype=bool)
    for name, selections in blocks.items():
        selections = [selections] if isinstance(selections, str) else selections
        numbers = [number for text in selections for number in space.elements.select(text)]
        positions[str(name)] = np.flatnonzero(np.isin(space.elements.free, numbers) & left)
        left[positions[str(name)]] = False
    positions["the rest"] = np.flatnonzero(left)
    return {name: chosen for name, chosen in positions.items() if chosen.size}


def block_table(problem: Problem, result: Result, blocks: Blocks = "fixed") -> pd.DataFrame:
    """By block: its size, any acceptance rate, mean inefficiency and least ESS."""
    slowness, ess = inefficiency(result.points), effective_size(result.points)
    rows = {
        name: {
            "size": chosen.size,
            "inefficiency": slowness[chosen].mean(),
            "ess_bulk": ess[chosen].min(),
        }
        for name, chosen in block_positions(problem, blocks).items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("block")
    if "accepted" in result.stats:
        table.insert(1, "acceptance", result.stats["accepted"].mean(axis=(0, 1)))
    return table


def _chain(
    problem: Problem,
    make: Callable[..., BlockSampler],
    around: Normal,
    run: Run,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    sampler = make(problem.posterior, around)
    x = around.centre + around.root @ dispersed_start(problem.posterior, around, rng)
    value, kept = problem.posterior(x)[0], []
    for sweep in counted(range(-run.tune, run.draws), "Sweeps", run.progress):
        x, value, accepted = sampler.sweep(x, value, rng, tuning=sweep < 0)
        if sweep >= 0:
            kept.append((x, value, accepted))
    free, values, rates = map(np.array, zip(*kept, strict=True))
    return free, values, rates


def _sample(
    problem: Problem,
    run: Run,
    kind: type[BlockSampler],
    blocks: Blocks,
    starts: int | None,
    executor: Executor | None,
    **options: Any,
) -> Result:
    groups = list(block_positions(problem, blocks).values())
    make = partial(kind, groups=groups, random=blocks == "random", **options)

    def chains(around: Normal, run: Run) -> Chains:
        # Workers' bars would overwrite each other.
        run = replace(run, progress=run.progress and executor is None)
        outcomes = run_all(
            partial(_chain, problem, make, around, run), run.rng.spawn(run.chains), executor
        )
        free, values, accepted = map(np.array, zip(*outcomes, strict=True))
        return Chains(free, {"lp": values, "accepted": accepted})

    result = sample_modes(problem, find_modes(problem, run.rng, starts), chains, run)
    result.details["blocks"] = block_table(problem, result, blocks)
    return result


def sample_tailored(
    problem: Problem,
    run: Run,
    *,
    tailoring: str = "newton",
    blocks: Blocks = "fixed",
    decorrelate: bool = True,
    df: float = 5.0,
    annealing: Mapping[str, float] | None = None,
    starts: int | None = None,
    executor: Executor | None = None,
) -> Result:
    make_tailor(tailoring, df, annealing)  # Refuse bad options before the search for modes.
    options = {"tailoring": tailoring, "df": df, "annealing": annealing, "decorrelate": decorrelate}
    return _sample(problem, run, Tailored, blocks, starts, executor, **options)


def sample_random_walk(
    problem: Problem,
    run: Run,
    *,
    scale: float | None = None,
    blocks: Blocks = "fixed",
    decorrelate: bool = True,
    starts: int | None = None,
    executor: Executor | None = None,
) -> Result:
    return _sample(
        problem, run, RandomWalk, blocks, starts, executor, scale=scale, decorrelate=decorrelate
    )
