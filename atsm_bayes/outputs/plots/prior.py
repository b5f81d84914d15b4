"""The prior predictive figure, after Chib and Ergashev's figure 4."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from atsm_bayes.outputs.analysis.bands import quantile_array
from atsm_bayes.outputs.plots import style

if TYPE_CHECKING:
    from atsm_bayes.outputs.analysis.prior_predictive import PriorPredictive


def prior_predictive(simulation: "PriorPredictive") -> Figure:
    simulated = simulation.idata["prior_predictive"].to_dataset()
    figure, (flat, curve, premium, sharpe) = style.new_figure(2, 2, width=9.0, height=3.4)
    place, years = style.place(flat), simulated["maturity"].to_numpy() / 12
    flat.remove()
    solid = figure.add_subplot(place, projection="3d")
    step = max(1, simulated.sizes["date"] // 40)
    surfaces = quantile_array(
        simulated["yields"].isel(date=slice(None, None, step)), (0.05, 0.5, 0.95)
    )
    tenors, periods = np.meshgrid(years, step * np.arange(surfaces.sizes["date"]))
    for surface, colour in zip(
        surfaces.to_numpy(), (style.GREY, style.BLUE, style.GREY), strict=True
    ):
        solid.plot_surface(tenors, periods, surface, color=colour, alpha=0.6, linewidth=0)
    solid.view_init(14, -62)
    solid.locator_params(nbins=4)
    solid.tick_params(labelsize=8, pad=0)
    style.label(solid, "Yields: 5%, 50% and 95% quantiles", "Maturity in years", "Period")

    style.fan(curve, years, simulated["mean_curve"])
    title = (
        f"The mean curve slopes upward with probability {simulation.probability_upward_slope:.2f}"
    )
    style.label(curve, title, "Maturity in years", style.PERCENT)
    style.legend(curve, ncols=3, loc="lower right")
    curve.margins(y=0.15)
    name = style.tenor(simulated.attrs["benchmark_maturity"])
    for axes, variable, title, unit in (
        (premium, "term_premium", f"The {name} term premium", style.PERCENT),
        (sharpe, "sharpe_ratio", f"The {name} bond's Sharpe ratio", "Annualised"),
    ):
        values = simulated[variable].to_numpy().ravel()
        limits = np.nanquantile(values, [0.005, 0.995])
        axes.hist(values, 60, range=tuple(limits), density=True, color=style.BLUE, alpha=0.6)
        axes.set_yticks([])
        style.label(axes, title, unit)
    return figure
