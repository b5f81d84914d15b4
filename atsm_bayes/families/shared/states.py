"""Add a state to a Gaussian process's arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from atsm_bayes.backend.stacks import length
from atsm_bayes.support.types import Tensor

_BY_STATE = ("intercept", "transition", "shock_cov", "initial_mean", "initial_cov", "rate_loadings")


def with_last_state(arrays: Mapping[str, Any], own: Mapping[str, float]) -> dict[str, Tensor]:
    """It is apart from the others. `own` has its elements under every measure, or they are zero."""
    wider, size = dict(arrays), length(pt.as_tensor(arrays["intercept"]))
    for name, array in arrays.items():
        if (kind := name.removesuffix("_q").removesuffix("_s")) in _BY_STATE:
            rank = pt.as_tensor(array).ndim
            padded = pt.zeros((size + 1,) * rank)[(slice(size),) * rank].set(array)
            wider[name] = padded[(size,) * rank].set(own.get(kind, 0.0))
    if "macro_loadings" in arrays:
        wider["macro_loadings"] = np.pad(arrays["macro_loadings"], [(0, 0), (0, 1)])
    return wider
