"""The model's conditional volatility of yields, beside a GARCH model's."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from atsm_bayes.data.gaps import fill_yields, principal_weights
from atsm_bayes.errors import notify, unknown_name
from atsm_bayes.outputs.fit_outputs import FitOutputs
from atsm_bayes.outputs.plots import style
from atsm_bayes.support.checks import maturity_list

_STATES = ("filtered", "smoothed")
_FEWEST_DATES = 30


def garch_volatility(yields: pd.DataFrame, maturity: float) -> pd.Series | None:
    """By date, a Student-t GARCH(1, 1)'s standard deviation for the next date's yield.

    As in Creal and Wu's figure 2, the mean comes from a first-order autoregression: here on three
    principal components. None if the model cannot be fitted.
    """
    from arch import arch_model

    filled, own = fill_yields(yields.to_numpy()), yields[maturity].to_numpy()
    usable = ~np.isnan(own[1:] + own[:-1])
    if usable.sum() < _FEWEST_DATES:
        return None
    components = filled @ principal_weights(filled, 3).T
    past = np.column_stack([np.ones(len(filled)), components])[:-1][usable]
    changes = np.diff(own)[usable]
    shocks = changes - past @ np.linalg.lstsq(past, changes)[0]
    model = arch_model(shocks / shocks.std(), mean="zero", dist="t", rescale=False)
    result = model.fit(disp="off", show_warning=False)
    if result.convergence_flag:
        return None
    sd = pd.Series(shocks.std() * result.conditional_volatility, yields.index[:-1][usable])
    return sd.reindex(yields.index)


def volatility(
    fit: FitOutputs,
    *,
    maturities: Sequence[float] | float | None = None,
    states: str = "filtered",
    benchmark: bool = True,
) -> Figure:
    """A panel a maturity: by default the shortest, the longest and one between."""
    if states not in _STATES:
        raise unknown_name("kind of states", states, _STATES)
    yields = fit.data.yields.set_axis(fit.data.as_of)
    if maturities is None:
        fitted = yields.columns.to_numpy()
        maturities = fitted[[0, np.abs(fitted - fitted[-1] / 5).argmin(), -1]]
    months = maturity_list(maturities)
    draws = fit.volatility(months)[states]
    figure, panels = style.grid(len(months), columns=1, height=2.3, sharex=True)
    for axes, maturity in zip(panels, months, strict=True):
        if benchmark and maturity in yields.columns:
            if (garch := garch_volatility(yields, maturity)) is None:
                notify(f"No GARCH model fits the {style.tenor(maturity)} yield, so none is shown.")
            else:
                axes.plot(
                    garch.index, garch, color=style.ORANGE, linewidth=0.8, label="GARCH(1, 1)"
                )
        style.fan(axes, yields.index, draws.sel(maturity=maturity), name=f"Model, {states}")
        title = f"Standard deviation of the next {style.tenor(maturity)} yield"
        style.label(axes, title, y="Percentage points")
        style.date_axis(axes)
        axes.set_ylim(bottom=0)
    style.legend(panels[0])
    return figure
