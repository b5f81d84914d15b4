"""Figures of the posterior predictive checks: the data over bands from simulated samples."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from atsm_bayes.data import YieldPanel
from atsm_bayes.data.cells import listing
from atsm_bayes.errors import SpecificationError, unknown_name
from atsm_bayes.outputs.analysis.draws import SAMPLE
from atsm_bayes.outputs.fit_outputs import FitOutputs
from atsm_bayes.outputs.plots import style
from atsm_bayes.outputs.plots.history import spread_out
from atsm_bayes.support.checks import maturity_list

_POINTS = "Percentage points"
_MATURITY = "Maturity in years"
_DOTS: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 4, "color": style.ORANGE}


def _observed(feature: xr.DataArray) -> np.ndarray:
    """Residuals depend on the parameters, so their features are averaged over the draws."""
    return feature.sel(source="observed").mean(SAMPLE, skipna=False).to_numpy()


def _band(axes: Axes, x: Any, feature: xr.DataArray) -> None:
    style.fan(axes, np.asarray(x), feature.sel(source="replicated"))
    axes.lines[-1].set_label("Simulated median")


def _by_maturity(axes: Axes, feature: xr.DataArray, title: str, unit: str = "") -> None:
    years, held_out = feature["maturity"].to_numpy() / 12, feature["held_out"].to_numpy()
    observed = _observed(feature)
    _band(axes, years, feature)
    axes.plot(years[~held_out], observed[~held_out], label="Data", **_DOTS)
    if held_out.any():
        name = "Data left out of the fit"
        axes.plot(years[held_out], observed[held_out], label=name, markerfacecolor="white", **_DOTS)
    axes.margins(x=0.03)
    style.label(axes, title, _MATURITY, unit)


def _by_lag(axes: Axes, feature: xr.DataArray, title: str) -> None:
    _band(axes, feature["lag"], feature)
    axes.plot(feature["lag"], _observed(feature), label="Data", **_DOTS)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.margins(x=0.03)
    style.label(axes, title, "Lag in periods")


def _mean(axes: Axes, checks: xr.Dataset) -> None:
    mean = checks["mean_yield"]
    _by_maturity(axes, mean, "Mean curve", style.PERCENT)
    fitted = _observed(mean) - _observed(checks["fit_bias"])
    axes.plot(mean["maturity"] / 12, fitted, color=style.INK, linewidth=0.9, label="Fitted")


def _volatility(axes: Axes, checks: xr.Dataset) -> None:
    _by_maturity(axes, checks["change_sd"], "Standard deviation of changes", _POINTS)


def _skewness(axes: Axes, checks: xr.Dataset) -> None:
    _by_maturity(axes, checks["change_skewness"], "Skewness of changes")


def _kurtosis(axes: Axes, checks: xr.Dataset) -> None:
    _by_maturity(axes, checks["change_excess_kurtosis"], "Excess kurtosis of changes")


def _bias(axes: Axes, checks: xr.Dataset) -> None:
    _by_maturity(axes, 100 * checks["fit_bias"], "Mean error of the fit", "Basis points")


def _rmse(axes: Axes, checks: xr.Dataset) -> None:
    _by_maturity(axes, 100 * checks["fit_rmse"], "Typical error of the fit", "Basis points")


def _norm(axes: Axes, checks: xr.Dataset) -> None:
    _by_lag(axes, checks["residual_norm"], "Largest residual correlation")


def _loadings(axes: Axes, checks: xr.Dataset) -> None:
    loadings, years = checks["loadings"], checks["maturity"].to_numpy() / 12
    size = abs(loadings).mean([*SAMPLE, "maturity"])
    slopes = _observed(checks["regression_loadings"])
    # Models with lags have more factors than there are colours.
    largest = np.sort(np.argsort(-size.to_numpy())[: len(style.COLOURS)])
    for position, colour in zip(largest, style.COLOURS, strict=False):
        name = str(checks["factor"][position].item())
        name = f"Factor {name}" if name.isdigit() else name
        style.fan(axes, years, loadings.isel(factor=position), colour, name)
        axes.plot(years, slopes[:, position], **_DOTS | {"color": colour})
    axes.margins(x=0.03)
    style.label(axes, "Loadings, and regression slopes (dots)", _MATURITY)
    style.legend(axes)


def _name(checks: xr.Dataset) -> str:
    return style.tenor(checks["maturity"].item()) + (", left out" if checks["held_out"] else "")


def _density(axes: Axes, checks: xr.Dataset) -> None:
    density = checks["change_density"]
    _band(axes, checks["change"], density)
    axes.plot(checks["change"], _observed(density), color=style.ORANGE, label="Data")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    style.label(axes, f"Density of changes: {_name(checks)}", _POINTS)


def _qq(axes: Axes, checks: xr.Dataset) -> None:
    observed = _observed(checks["change_quantile"])
    _band(axes, observed, checks["change_quantile"])
    axes.plot(observed, observed, color=style.ORANGE, linewidth=1.2, label="Equal to the data")
    style.label(axes, f"Quantiles of changes: {_name(checks)}", "Observed", "Simulated")


def _autocorrelation(axes: Axes, checks: xr.Dataset) -> None:
    _by_lag(axes, checks["residual_autocorrelation"], f"Residual autocorrelation: {_name(checks)}")


type _Panels = Sequence[Callable[[Axes, xr.Dataset], None]]

#: Each check's panels over the whole curve, and its panels for each chosen maturity.
_CHECKS: dict[str, tuple[_Panels, _Panels]] = {
    "overview": (
        [_mean, _volatility, _kurtosis, _rmse, _loadings, _norm],
        [_density, _qq, _autocorrelation],
    ),
    "mean": ([_mean], []),
    "moments": ([_volatility, _skewness, _kurtosis], []),
    "density": ([], [_density]),
    "qq": ([], [_qq]),
    "autocorrelation": ([_norm], [_autocorrelation]),
    "loadings": ([_loadings], []),
    "fit": ([_bias, _rmse], []),
}


def predictive_checks(
    fit: FitOutputs,
    *,
    check: str = "overview",
    data: YieldPanel | None = None,
    maturities: Sequence[float] | float | None = None,
    draws: int = 200,
    seed: int | None = 0,
) -> Figure:
    """`maturities` chooses those of the density, QQ and autocorrelation panels."""
    if not isinstance(check, str) or check not in _CHECKS:
        raise unknown_name("check", check, _CHECKS)
    whole, single = _CHECKS[check]
    checks = fit.predictive_checks(data, draws=draws, seed=seed)
    known = checks["maturity"].to_numpy().tolist()
    shortest = fit.data.maturities[:1].tolist()
    usual = shortest if check == "overview" else spread_out(known, 6 - len(whole))
    chosen = usual if maturities is None else maturity_list(maturities)
    if unknown := [maturity for maturity in chosen if maturity not in known]:
        raise SpecificationError(
            f"There are no yields to check at {listing(unknown)} months: choose from "
            f"{listing(known)}, or pass data that has them."
        )
    jobs = [(draw, checks) for draw in whole]
    jobs += [(draw, checks.sel(maturity=maturity)) for maturity in chosen for draw in single]
    columns = min(len(jobs), 2 if len(jobs) == 4 else 3)
    figure, panels = style.grid(len(jobs), columns=columns, height=2.9 if columns > 2 else 3.6)
    figure.set_figwidth(max(8.0, 3.7 * columns))
    for axes, (draw, part) in zip(panels, jobs, strict=True):
        draw(axes, part)
    if panels[0].get_legend() is None:
        handles, names = panels[0].get_legend_handles_labels()
        figure.legend(
            handles,
            names,
            loc="outside lower center",
            ncols=len(names),
            frameon=False,
            fontsize=8.5,
        )
    return figure
