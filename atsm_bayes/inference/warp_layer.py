"""One layer of a warp, run backward on draws and their gradients, with its own adjoint."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from atsm_bayes.inference.normal import Normal
from atsm_bayes.inference.warp_kernel import QUADRATIC
from atsm_bayes.support.types import Array

_MOST_DRIVERS, _MOST_SKEW = 8, 0.7


class Layer(NamedTuple):
    """As `kernels.warp`, but from x toward z: u and r are y @ turn, plus `offset` for u."""

    turn: Array
    offset: Array
    skew: Array  # before it is bounded
    weights: Array

    @property
    def bounded_skew(self) -> Array:
        return _MOST_SKEW * np.tanh(self.skew)


class Cloud(NamedTuple):
    """Draws and their gradients, by row."""

    y: Array
    g: Array

    def rows(self, which: Any) -> "Cloud":
        return Cloud(self.y[which], self.g[which])

    def within(self, normal: Normal) -> "Cloud":
        return Cloud(normal.standardise(self.y), self.g @ normal.root)

    def misfits(self) -> Array:
        return np.linalg.norm(self.y + self.g, axis=1)

    def balance(self, shares: Array) -> Normal:
        """The affine step of least divergence, given each row's share in it.

        Inside it draws and gradients have one diagonal covariance, which falls from the first axis.
        """
        mean, slope = shares @ self.y, shares @ self.g
        y, g = (
            (a - b) * np.sqrt(shares)[:, None] for a, b in zip(self, (mean, slope), strict=True)
        )
        root = np.linalg.cholesky(y.T @ y + 1e-5 * np.eye(len(mean)))
        values, axes = np.linalg.eigh(root.T @ (g.T @ g) @ root + 1e-6 * root.T @ root)
        root = (root @ axes * values**-0.25)[:, ::-1]
        return Normal(mean + root @ (slope @ root), root)


def through(layer: Layer, cloud: Cloud) -> tuple[Cloud, Callable[[Cloud], Layer]]:
    """The cloud inside a layer, and the function from a gradient in that to one in the layer."""
    (n, size), k, back = cloud.y.shape, layer.skew.size, np.linalg.inv(layer.turn)
    y, g, skew = cloud.y @ layer.turn, cloud.g @ back.T, layer.bounded_skew
    u, g_r, stretch, shift = y[:, :k] + layer.offset, g[:, k:], layer.weights[:k], layer.weights[k:]
    gaps, level, root = np.hstack([u + 1, u - 1]), 1 / np.sqrt(4 + u**2), np.sqrt(1 + u**2)
    ramps = np.sqrt(1 + gaps**2)
    features = np.hstack([ramps, 0.5 * np.einsum("ni,nj->nij", u, u).reshape(n, -1)])

    def along_u(by_feature: Array) -> Array:
        by_ramp, by_product = by_feature[:, : 2 * k] * gaps / ramps, by_feature[:, 2 * k :]
        return (
            by_ramp[:, :k]
            + by_ramp[:, k:]
            + np.einsum("nij,nj->ni", by_product.reshape(n, k, k), u)
        )

    e, growth, by_feature = y[:, k:] - features @ shift, np.exp(u * level @ stretch), g_r @ shift.T
    spread, tilt, slope = 1 + e * g_r, 4 * level * level**2, 1 + skew * u / root
    by_stretch, bend = spread @ stretch.T, skew / (root * root**2)
    g_v = (g[:, :k] + along_u(by_feature) + by_stretch * tilt - bend / slope) / slope
    inside = Cloud(np.hstack([u + skew * root, e / growth]), np.hstack([g_v, g_r * growth]))

    def pullback(bar: Cloud) -> Layer:
        v_bar, g_u_bar = bar.y[:, :k], bar.g[:, :k] / slope
        slope_bar, bend_bar = g_u_bar * (bend / slope**2 - g_v), -g_u_bar / slope
        log_growth_bar = (bar.g * inside.g - bar.y * inside.y)[:, k:]
        spread_bar = g_u_bar * tilt @ stretch
        e_bar, twice = bar.y[:, k:] / growth + spread_bar * g_r, np.tile(g_u_bar, 2)
        products_bar = np.einsum("ni,nj->nij", g_u_bar, u).reshape(n, -1)
        by_feature_bar = np.hstack([twice * gaps / ramps, products_bar])
        by_ramp = twice * by_feature[:, : 2 * k] / (ramps * ramps * ramps)
        u_bar = v_bar * slope + slope_bar * bend - 3 * bend_bar * bend * u / root**2
        u_bar += tilt * (log_growth_bar @ stretch.T - 3 * g_u_bar * by_stretch * u * level**2)
        u_bar += by_ramp[:, :k] + by_ramp[:, k:] - along_u(e_bar @ shift.T)
        u_bar += np.einsum("nij,nj->ni", by_feature[:, 2 * k :].reshape(n, k, k), g_u_bar)
        g_bar = np.hstack(
            [g_u_bar, bar.g[:, k:] * growth + spread_bar * e + by_feature_bar @ shift]
        )
        stretch_bar = (u * level).T @ log_growth_bar + (g_u_bar * tilt).T @ spread
        weights_bar = np.vstack([stretch_bar, by_feature_bar.T @ g_r - features.T @ e_bar])
        square = weights_bar[QUADRATIC * k :].reshape(k, k, size - k)
        square[:] = (square + square.swapaxes(0, 1)) / 2
        skew_bar = (v_bar * root + slope_bar * u / root + bend_bar / (root * root**2)).sum(axis=0)
        return Layer(
            cloud.y.T @ np.hstack([u_bar, e_bar]) - back.T @ (g_bar.T @ g),
            u_bar.sum(axis=0),
            skew_bar * (_MOST_SKEW - skew**2 / _MOST_SKEW),
            weights_bar,
        )

    return inside, pullback


def plain_layer(cloud: Cloud) -> Layer:
    """One that changes nothing, with the likeliest drivers first.

    Along a driver the draws are near normal and the gradients have heavy tails. Along an axis
    that it bends, the reverse holds.
    """
    size, spread = cloud.y.shape[1], cloud.y.std(axis=0)
    k, excess = min(_MOST_DRIVERS, (size + 1) // 2), (spread**2 - 1).clip(0.01)
    y, g = ((part - part.mean(axis=0)) / spread for part in cloud)
    heavy = [x.T * np.log(0.1 + x**2 @ excess**2 / (excess @ excess)) @ x for x in (y, g)]
    tails = heavy[0] - heavy[1] - np.median(np.linalg.eigvalsh(heavy[0] - heavy[1])) * np.eye(size)
    turn = np.linalg.eigh(tails * np.sqrt(np.outer(excess, excess)))[1]
    turn[:, :k] /= (cloud.y @ turn[:, :k]).std(axis=0)
    return Layer(turn, np.zeros(k), np.zeros(k), np.zeros(((QUADRATIC + k) * k, size - k)))
