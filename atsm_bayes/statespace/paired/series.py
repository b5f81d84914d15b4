"""Each date's series as linear readings of the pair.

A yield's error follows an AR(1), so the yield less `root` times the last date's has an independent
error. After a gap the error starts afresh, from its stationary law.
"""

from typing import NamedTuple

import numpy as np

from atsm_bayes.backend.jit import borrowing, subkernel
from atsm_bayes.backend.lanes import NARROW, load_narrow, store
from atsm_bayes.statespace.bounded.curve import add_to
from atsm_bayes.statespace.paired.moments import at, padded
from atsm_bayes.support.types import Array, Indices


class Data(NamedTuple):
    """Flat, by date and padded series. The yields come first, and the surveys last."""

    values: Array  # zero where missing
    linked: Array  # one for a yield that was seen on the date before too
    seen: Indices  # the series that each date has, in the order in which they are taken
    starts: Indices  # by date, and one more: where those begin
    rows: Indices  # by date: how many series, in whole lanes, cover those and the yields
    roots: Array  # by series


@subkernel
def arranged(y: Array, roots: Array, order: Indices) -> Data:
    n, p = len(y), padded(y.shape[1])
    values, linked, every_root = np.zeros(n * p), np.zeros(n * p), np.zeros(p)
    seen, starts, rows = (
        np.empty(y.size, np.int64),
        np.zeros(n + 1, np.int64),
        np.empty(n, np.int64),
    )
    for i in range(roots.size):
        every_root[i] = roots[i]
    for t in range(n):
        end, reach = starts[t], roots.size
        for i in order:
            if y[t, i] == y[t, i]:
                values[t * p + i], seen[end] = y[t, i], i
                end, reach = end + 1, max(reach, i + 1)
                if t > 0 and i < roots.size and y[t - 1, i] == y[t - 1, i]:
                    linked[t * p + i] = 1.0
        starts[t + 1], rows[t] = end, padded(reach)
    return Data(values, linked, seen, starts, rows, every_root)


@borrowing
def net_of_intercepts(m: int, data: Data, t: int, point: Array, kept: Array, now: int) -> None:
    """The rates that `linearise` wrote become the data less the tangent's intercept."""
    p = data.roots.size
    for i in range(0, data.rows[np.uint64(t)], NARROW):
        value = load_narrow(data.values, t * p + i) - load_narrow(kept, now + m * p + i)
        for j in range(m):
            value = value + load_narrow(kept, now + j * p + i) * point[j]
        store(kept, now + m * p + i, value)


@borrowing
def difference(
    m: int, data: Data, t: int, n_yields: int, kept: Array, now: int, before: int, out: Array
) -> None:
    """`out` gets a row of slopes for each element of the pair, and then the values."""
    p = data.roots.size
    for i in range(0, data.rows[np.uint64(t)], NARROW):
        root = load_narrow(data.roots, i) * load_narrow(data.linked, t * p + i)
        # Beyond the yields the last date may have written nothing, and the roots are zero.
        last = before if i < n_yields else now
        for j in range(m):
            store(out, j * p + i, load_narrow(kept, now + j * p + i))
            store(out, (m + j) * p + i, 0.0 - root * load_narrow(kept, last + j * p + i))
        carried = root * load_narrow(kept, last + m * p + i)
        store(out, 2 * m * p + i, load_narrow(kept, now + m * p + i) - carried)


@borrowing
def difference_adjoint(
    m: int,
    data: Data,
    t: int,
    n_yields: int,
    kept: Array,
    before: int,
    lines_bar: Array,
    bars: tuple[Array, Array, Array],
) -> None:
    """Adds to the gradients in today's tangent, in the last date's, and in the roots."""
    p, (now_bar, before_bar, roots_bar) = data.roots.size, bars
    for i in range(0, data.rows[np.uint64(t)], NARROW):
        linked = load_narrow(data.linked, t * p + i)
        root = load_narrow(data.roots, i) * linked
        for j in range(m + 1):
            add_to(now_bar, j * p + i, load_narrow(lines_bar, (j if j < m else 2 * m) * p + i))
            if i < n_yields:
                own = 0.0 - load_narrow(lines_bar, (m + j) * p + i)
                add_to(before_bar, j * p + i, root * own)
                add_to(roots_bar, i, linked * own * load_narrow(kept, before + j * p + i))


@borrowing
def stretch(data: Data, t: int, i: int) -> float:
    """An error's variance over that of its shock: more than one if it starts afresh."""
    if at(data.linked, t * data.roots.size + i) != 0.0:
        return 1.0
    return 1.0 / (1.0 - at(data.roots, i) ** 2)
