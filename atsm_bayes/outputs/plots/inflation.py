"""Figures of a model of both curves: breakevens in parts, real yields, and inflation ahead."""

from collections.abc import Sequence

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from atsm_bayes.outputs.analysis.breakeven import BREAKEVEN, NOMINAL, require_real, usual_maturity
from atsm_bayes.outputs.analysis.draws import SAMPLE
from atsm_bayes.outputs.analysis.inflation import QUOTED, annual_history
from atsm_bayes.outputs.fit_outputs import FitOutputs
from atsm_bayes.outputs.plots import style
from atsm_bayes.outputs.plots.forecast import after_history, given_or_made


def span_name(forward: float, months: float) -> str:
    """Such as "10-year", or "5-year, 5-year forward"."""
    return style.tenor(months) + (f", {style.tenor(forward)} forward" if forward else "")


def _parts(fit: FitOutputs, maturity: float | None, forward: float) -> tuple[xr.Dataset, str]:
    require_real(fit._draws)
    months = usual_maturity(fit._draws) if maturity is None else maturity
    parts = fit.breakeven([months], forward=forward).isel(maturity=0)
    return parts, span_name(forward, months)


def _fans(fit: FitOutputs, panels: Sequence[Axes], parts: xr.Dataset, names: Sequence[str]) -> None:
    for axes, name in zip(panels, names, strict=True):
        style.fan(axes, fit.data.as_of, parts[name])
        if name.endswith("premium"):
            axes.axhline(0, color=style.GREY, linewidth=0.8)
        first = style.place(axes).is_first_col()
        style.label(axes, name.replace("_", " ").capitalize(), y=style.PERCENT if first else "")
        style.date_axis(axes)


def breakeven(fit: FitOutputs, *, maturity: float | None = None, forward: float = 0) -> Figure:
    """Breakevens and liquidity premia are drawn only from when there were real yields."""
    parts, name = _parts(fit, maturity, forward)
    begun = parts["date"] >= fit.data._real.first_valid_index()
    parts = parts.assign({x: parts[x].where(begun) for x in ("breakeven", "liquidity_premium")})
    figure, panels = style.new_figure(3, height=2.3, sharex=True)
    _fans(fit, panels, parts, BREAKEVEN[1:])
    fitted = parts["breakeven"].mean(SAMPLE)
    panels[0].plot(fit.data.as_of, fitted, color=style.ORANGE, linewidth=1, label="Breakeven")
    style.label(panels[0], f"Expected inflation and the breakeven: {name}", y=style.PERCENT)
    style.legend(panels[0], ncols=4)
    return figure


def yield_parts(fit: FitOutputs, *, maturity: float | None = None, forward: float = 0) -> Figure:
    parts, name = _parts(fit, maturity, forward)
    figure, panels = style.grid(len(NOMINAL), sharex=True)
    _fans(fit, panels, parts, NOMINAL)
    figure.suptitle(f"The nominal rate in four parts: {name}", x=0.01, ha="left", color=style.INK)
    style.legend(panels[0])
    return figure


def real_yields(fit: FitOutputs) -> Figure:
    require_real(fit._draws)
    observed, days = fit.data._real, fit.data.as_of
    begun = observed.index >= observed.first_valid_index()
    draws = fit.breakeven(observed.columns.tolist())["real_yield"].isel(date=begun)
    figure, panels = style.grid(observed.shape[1], sharey=True)
    for axes, (months, seen) in zip(panels, observed[begun].items(), strict=True):
        own = draws.sel(maturity=months)
        axes.plot(days[begun], seen, ".", color=style.ORANGE, markersize=3, label="Observed")
        style.fan(axes, days[begun], own, name="Fitted")
        error = 100 * ((seen - own.mean(SAMPLE).to_numpy()) ** 2).mean() ** 0.5
        title = (
            f"{style.tenor(own['maturity'].item())} real: typical error {error:.1f} basis points"
        )
        style.label(axes, title, y=style.PERCENT if style.place(axes).is_first_col() else "")
        style.date_axis(axes)
    style.legend(panels[0])
    return figure


def forecast(
    fit: FitOutputs, *, horizon: int | None = None, forecast: xr.Dataset | None = None
) -> Figure:
    """Three years ahead, by default."""
    require_real(fit._draws)
    steps = round(36 / fit._draws.process.step_months) if horizon is None else horizon
    draws = given_or_made(fit, forecast, steps, variable=QUOTED[0])[QUOTED[0]]
    figure, (axes,) = style.new_figure(height=3.3)
    dates = pd.DatetimeIndex(draws["date"].to_numpy())
    after_history(axes, annual_history(fit._draws), draws, dates)
    axes.axhline(0, color=style.GREY, linewidth=0.8)
    style.label(axes, "Inflation over a year, by date of publication", y="Percent")
    style.legend(axes, ncols=4)
    return figure
