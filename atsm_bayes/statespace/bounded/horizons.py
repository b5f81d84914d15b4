"""Sums over every period of a bond's life, from values at a few horizons.

The value of a floor is smooth in the horizon, so a polynomial through each panel's nodes stands in
for it. The nodes do not depend on the maturities asked for, and so nor does any price.
"""

from functools import cache

import numpy as np

from atsm_bayes.support.types import Array, Indices

# In periods. Sixteen reach ten years of months, and eight more reach thirty.
_PANELS = (
    (0, 1, 2),
    (2, 4, 7, 11, 17, 24),
    (24, 30, 39, 50, 59),
    (59, 70, 86, 104, 119),
    (119, 138, 172, 212, 239),
    (239, 260, 298, 336, 359),
    (359, 400, 480, 560, 599),
    (599, 700, 900, 1100, 1199),
    (1199, 1300, 1500, 1700, 1799),
)
_NODES = np.unique(np.concatenate(_PANELS))


@cache
def _running_sums() -> Array:
    """Row n holds the nodes' weights in the sum over the first n periods."""
    rows = np.zeros((_NODES[-1] + 2, _NODES.size))
    for panel in map(np.array, _PANELS):
        periods = np.arange(panel[0], panel[-1] + 1)
        for node in panel:
            others = panel[panel != node]
            lagrange = np.prod((periods[:, None] - others) / (node - others), axis=1)
            rows[1 + periods, _NODES.searchsorted(node)] = lagrange
    return rows.cumsum(axis=0)


def averaging(starts: Indices, stops: Indices) -> tuple[Indices, Array]:
    """Horizons, and for each window their weights in its average over range(start, stop)."""
    weights = (_running_sums()[stops] - _running_sums()[starts]) / (stops - starts)[:, None]
    used = weights.any(axis=0)
    return _NODES[used], weights[:, used]
