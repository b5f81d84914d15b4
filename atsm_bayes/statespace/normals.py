"""Draws from stacks of normal laws."""

import numpy as np

from atsm_bayes.support.types import Array


def draw_normal(mean: Array, root: Array, rng: np.random.Generator) -> Array:
    """mean + root @ standard normals, for stacks of both."""
    return mean + np.matvec(root, rng.standard_normal((*mean.shape[:-1], root.shape[-1])))


def symmetric_root(cov: Array) -> Array:
    """Roots of a stack of covariances. Exactly known directions may have rounded below zero."""
    variances, axes = np.linalg.eigh(cov)
    return axes * np.sqrt(variances.clip(0.0))[..., None, :]
