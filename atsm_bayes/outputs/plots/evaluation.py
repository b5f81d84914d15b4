"""Histograms that are flat when a forecast or a posterior is calibrated."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from atsm_bayes.outputs.plots import style


def _bars(axes: Axes, shares: np.ndarray, title: str) -> None:
    edges = np.linspace(0, 1, len(shares) + 1)
    axes.bar(edges[:-1], shares, 0.92 / len(shares), align="edge", color=style.BLUE, alpha=0.7)
    axes.axhline(1 / len(shares), color=style.INK, linewidth=0.8)
    axes.set_xticks([0, 0.5, 1])
    axes.set_title(title, fontsize=9, loc="left", parse_math=False)


def pit_histograms(shares: pd.DataFrame) -> Figure:
    averaged = shares.groupby(["model", "horizon"], sort=False).mean()
    horizons = averaged.index.unique("horizon")
    figure, panels = style.grid(
        len(averaged), columns=min(len(horizons), 4), height=1.6, sharey=True
    )
    for axes, ((model, horizon), row) in zip(panels, averaged.iterrows(), strict=True):
        _bars(axes, row.to_numpy(), f"{model}, {horizon} ahead")
    figure.supxlabel("Where the outcome fell in the forecast's distribution", fontsize=9)
    figure.supylabel("Share of outcomes", fontsize=9)
    return figure


def rank_histograms(ranks: pd.DataFrame, bins: int = 10) -> Figure:
    figure, panels = style.grid(ranks.shape[1], columns=4, height=1.4, sharey=True)
    allowed = np.array(stats.binom.interval(0.99, len(ranks), 1 / bins)) / len(ranks)
    for axes, (name, column) in zip(panels, ranks.items(), strict=True):
        axes.axhspan(*allowed, color=style.GREY, alpha=0.2, linewidth=0)
        _bars(axes, np.histogram(column, bins, (0, 1))[0] / len(column), str(name))
    figure.supxlabel(
        "The truth's rank among the draws. The band holds 99% of bars by chance.", fontsize=9
    )
    return figure
