"""A problem as a plain PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from atsm_bayes.inference.normal import Normal
from atsm_bayes.inference.problem import Problem
from atsm_bayes.support.types import Tensor


def _hold(name: str, dims: tuple[str, ...], array: Any) -> Tensor:
    array = np.asarray(array, dtype=float)
    if array.size == 0:
        return pt.constant(array)
    held = pm.Data(name, np.nan_to_num(array), dims=dims)
    if np.isnan(array).any():  # pm.Data refuses NaN.
        held = pt.switch(pm.Data(f"{name}_present", ~np.isnan(array), dims=dims), held, np.nan)
    return pt.specify_shape(held, array.shape)


def pymc_model(problem: Problem, around: Normal) -> pm.Model:
    """Its one free variable is standard normal if the posterior is `around`.

    PyMC's default starts and diagonal metric then work, which they do not on the parameters.
    """
    coords = {dim: labels for dim, labels in problem.family.all_coords.items() if len(labels)}
    with pm.Model(coords=coords | {"coordinate": range(problem.size)}, model=None) as model:
        data = {name: _hold(name, *entry) for name, entry in problem.family.data().items()}
        whitened = pt.specify_shape(pm.Flat("whitened", dims="coordinate"), (problem.size,))
        graph = problem.graph_of(around.centre + pt.dot(around.root, whitened), data)
        for name, (dims, tensor) in problem.reported(graph.values).items():
            pm.Deterministic(name, pt.as_tensor(tensor), dims=dims)
        pm.Potential("log_prior", graph.log_prior + np.linalg.slogdet(around.root)[1])
        pm.Potential("log_likelihood", graph.log_likelihood)
    return model
