"""The output gap of Hamilton and Wu's quarterly model, built from real GDP on request."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from atsm_bayes.data import YieldPanel
from atsm_bayes.errors import DataError

_SMOOTHNESS = 1600


def with_output_gap(panel: YieldPanel, wanted: Sequence[str] | int) -> YieldPanel:
    """If "output_gap" is wanted and absent: 100 log real_gdp, less its Hodrick-Prescott trend."""
    macro = panel.macro
    if isinstance(wanted, int) or "output_gap" not in wanted or macro is None:
        return panel
    if "output_gap" in macro or "real_gdp" not in macro:
        return panel
    if panel.frequency != "quarterly" or len(macro) < 3 or not (macro["real_gdp"] > 0).all():
        raise DataError(
            "The output gap is built from quarterly real_gdp, positive on every date: supply "
            "that, or a series of your own called output_gap."
        )
    output, n = 100 * np.log(macro["real_gdp"].to_numpy()), len(macro)
    bends = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    trend = spsolve((sparse.eye_array(n) + _SMOOTHNESS * bends.T @ bends).tocsc(), output)
    return panel._replace(macro=macro.assign(output_gap=output - trend))
