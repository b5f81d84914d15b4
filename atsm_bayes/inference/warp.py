"""Coordinates, learned from draws and their gradients, in which a density is nearly normal.

A dense metric removes correlations, but not skew, curved ridges or funnels, and a few of those
set the pace of NUTS. Layers of `kernels.warp` are added one at a time to undo the worst. The map is
one-to-one and its Jacobian is exact, so a poor fit costs time and never changes the answer.

The measure of fit is Fisher's divergence from the standard normal, the mean of |z + gradient|^2.
It vanishes at every draw of a normal, so a short, correlated run is enough to fit it.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from atsm_bayes.backend.jit import as_input
from atsm_bayes.inference.density import Density
from atsm_bayes.inference.normal import Normal
from atsm_bayes.inference.warp_kernel import push_rows
from atsm_bayes.inference.warp_layer import Cloud, Layer, plain_layer, through
from atsm_bayes.support.types import Array

_MOST_LAYERS, _MOST_DRAWS = 5, 2000
_MOST_STEPS, _PATIENCE = 60, 8
# A layer must take this share off the divergence of draws that did not shape it.
_LEAST_GAIN = 0.08
# No axis is worth bending if the product of its two spreads is below this. A normal's is one.
_NEARLY_NORMAL = 1.5
# On the squared change in a layer, against the divergence summed over the draws.
_PENALTY = 2.0


@dataclass(frozen=True)
class Warp:
    """The arrays of `kernels.warp.push`."""

    affines: Array
    weights: Array
    skews: Array

    @classmethod
    def of(cls, steps: Sequence[Normal], layers: Sequence[Layer] = ()) -> "Warp":
        """From the outermost. A layer lies between each two affine steps."""
        affines = np.array([np.vstack([step.root.T, step.centre]) for step in steps])
        for affine, layer in zip(affines, layers, strict=False):
            affine[:-1] = np.linalg.solve(layer.turn, affine[:-1])
            affine[-1] -= layer.offset @ affine[: layer.offset.size]
        if not layers:
            return cls(as_input(affines), np.empty((0, 0, 0)), np.empty((0, 0)))
        weights, skews = [x.weights for x in layers], [x.bounded_skew for x in layers]
        return cls(*map(as_input, (affines, weights, skews)))

    @property
    def log_volume(self) -> float:
        """The affine steps' part of log |Jacobian|, which the kernel leaves out."""
        return float(np.linalg.slogdet(self.affines[:, :-1])[1].sum())

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """x for each z in a stack, and log |Jacobian|."""
        rows = as_input(z.reshape(-1, z.shape[-1]))
        x, log_jacobian = push_rows(self.affines, self.weights, self.skews, rows)
        return x.reshape(z.shape), self.log_volume + log_jacobian.reshape(z.shape[:-1])


def _shares(cloud: Cloud) -> Array:
    """The few rows from a funnel's neck are kept from swamping the rest."""
    shares = 1 / np.hypot(cloud.misfits(), 1e-3 + np.median(cloud.misfits()))
    return shares / shares.sum()


def _single(*arrays: Array) -> list[Array]:
    """In single precision, which is enough for a descent and halves its time."""
    return [array.astype(np.float32) for array in arrays]


def _train(fitted: Cloud, tested: Cloud) -> tuple[float, Layer, Normal]:
    """The layer and the step inside it that suit `tested` best, on a descent for `fitted`."""
    plain, shares = plain_layer(fitted), _shares(fitted)
    ends, found = np.cumsum([part.size for part in plain]), []
    scale = shares @ fitted.misfits() ** 2
    fitted, tested, shares = Cloud(*_single(*fitted)), Cloud(*_single(*tested)), *_single(shares)

    def divergence(flat: Array) -> tuple[float, Array]:
        changes = np.split(flat, ends[:-1])
        layer = Layer(
            *(x + change.reshape(x.shape) for x, change in zip(plain, changes, strict=True))
        )
        rough = Layer(*_single(*layer))
        inside, pullback = through(rough, fitted)
        exact = inside.balance(shares)
        step = Normal(*_single(exact.centre, exact.root))
        found.append((through(rough, tested)[0].within(step).misfits().mean(), layer, exact))
        if np.nanargmin([x[0] for x in found]) < len(found) - _PATIENCE:
            raise StopIteration
        # The step is at its optimum, so its own change adds nothing to the gradient.
        misfits = sum(inside.within(step))
        bar = 2 * shares[:, None] * misfits
        slopes = pullback(Cloud(bar @ np.linalg.inv(step.root), bar @ step.root.T))
        value, ridge = (bar * misfits).sum() / 2, _PENALTY / len(shares)
        gradient = np.concatenate([part.ravel() for part in slopes])
        return value / scale + ridge * flat @ flat, gradient / scale + 2 * ridge * flat

    with np.errstate(all="ignore"), suppress(StopIteration, np.linalg.LinAlgError):
        options = {"maxfun": _MOST_STEPS}
        minimize(divergence, np.zeros(ends[-1]), jac=True, method="L-BFGS-B", options=options)
    return found[int(np.nanargmin([x[0] for x in found]))]


def learn(density: Density, draws: Array, bend: bool = True) -> tuple[Warp, Array]:
    """From (chain, draw, coordinate): the warp, and the draws in its coordinates.

    It is affine unless it may `bend`. Raises LinAlgError if the draws span too little.
    """
    rows = draws.reshape(-1, density.size)
    cloud = Cloud(rows, density.tape(rows)[:, 1:])
    held = np.tile(np.arange(draws.shape[1]) * 15 // draws.shape[1] % 5 == 2, len(draws))
    every = -(-len(held) // _MOST_DRAWS)
    fitted, tested = (np.flatnonzero(part)[::every] for part in (~held, held))
    rough = Normal.of(draws)
    step = cloud.within(rough).rows(fitted).balance(np.full(fitted.size, 1 / fitted.size))
    steps = [Normal(rough.centre + rough.root @ step.centre, rough.root @ step.root)]
    layers: list[Layer] = []
    cloud = cloud.within(steps[0])
    while bend and len(layers) < _MOST_LAYERS and cloud.y[fitted, 0].var() > _NEARLY_NORMAL:
        misfit, layer, step = _train(cloud.rows(fitted), cloud.rows(tested))
        if not misfit**2 < (1 - _LEAST_GAIN) * cloud.rows(tested).misfits().mean() ** 2:
            break
        cloud = through(layer, cloud)[0].within(step)
        layers.append(layer)
        steps.append(step)
    if not np.isfinite(cloud.y).all():
        raise np.linalg.LinAlgError("The draws span too little.")
    return Warp.of(steps, layers), cloud.y.reshape(draws.shape)
