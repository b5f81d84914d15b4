"""The setting `key_maturities`: fit a few well-spread yields of a panel that has many.

A published curve is a smooth function of a few numbers, so its many yields share their errors. A
model that counted each as fresh evidence would give other answers for 120 maturities than for 8.
"""

import numpy as np

from atsm_bayes.data import YieldPanel
from atsm_bayes.data.cells import listing
from atsm_bayes.errors import notify

_KEYS = (3, 6, 12, 24, 36, 60, 84, 120, 240, 360)
_ENOUGH, _FEWEST = 8, 6
# A maturity stands for a key within this distance in logs. Having no data at all would cost the
# second, so a neighbour is preferred only if it has far more.
_NEAR, _EMPTY = 0.2, 0.25


def with_key_maturities(panel: YieldPanel) -> YieldPanel:
    """A panel of up to eight maturities is left as it is."""
    tenor = np.log(panel.maturities.to_numpy(dtype=float))
    if len(tenor) <= _ENOUGH:
        return panel
    distances = np.abs(np.log(_KEYS)[:, None] - tenor)
    missing = panel.yields.isna().mean().to_numpy()
    costs = np.where(distances < _NEAR, distances + _EMPTY * missing, np.inf)
    taken = sorted({int(row.argmin()) for row in costs if row.min() < np.inf}) or [0]
    while len(taken) < _FEWEST:
        taken.append(int(np.abs(tenor[:, None] - tenor[taken]).min(axis=1).argmax()))
    if len(taken) == len(tenor):
        return panel
    chosen = panel.maturities[sorted(taken)].tolist()
    notify(
        f"Of the {len(tenor)} maturities, those of {listing(chosen)} months are fitted. "
        "Outputs can be had at any other. To fit them all, set key_maturities=False."
    )
    return panel.select(maturities=chosen)
