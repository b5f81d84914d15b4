"""The figure of a mixture's components over the sample."""

from matplotlib.figure import Figure

from atsm_bayes.outputs.analysis.draws import SAMPLE
from atsm_bayes.outputs.fit_outputs import FitOutputs
from atsm_bayes.outputs.plots import style


def components(fit: FitOutputs) -> Figure:
    """The shortest yield's changes, above the probability of each component but the calmest."""
    probability = fit.components()["probability"].mean(SAMPLE).isel(component=slice(1, None))
    count, dates, yields = probability.sizes["component"], fit.data.as_of, fit.data.yields
    figure, (upper, *lower) = style.new_figure(1 + count, height=2.5, sharex=True)
    upper.plot(dates, yields.iloc[:, 0].diff(), color=style.INK, linewidth=0.8)
    style.label(
        upper, f"Change in the {style.tenor(yields.columns[0])} yield", y="Percentage points"
    )
    for axes, number in zip(lower, probability["component"].to_numpy(), strict=True):
        own = probability.sel(component=number)
        axes.fill_between(dates, own, step="mid", color=style.ORANGE, linewidth=0)
        axes.set_ylim(0, 1)
        name = "the turbulent component" if count == 1 else f"component {number}"
        style.label(axes, f"Probability of {name}, given the data so far")
    style.date_axis(lower[-1])
    return figure
