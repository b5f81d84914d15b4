"""The chains of the parameters that mix worst."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from atsm_bayes.errors import SpecificationError
from atsm_bayes.inference.prior.parameters import element_labels
from atsm_bayes.outputs.fit_outputs import FitOutputs
from atsm_bayes.outputs.plots import style
from atsm_bayes.outputs.plots.parameters import chosen_labels
from atsm_bayes.support.checks import name_list, whole_number
from atsm_bayes.support.types import Array


def _by_label(fit: FitOutputs) -> dict[str, Array]:
    """Each element's draws, by chain and draw."""
    found: dict[str, Array] = {}
    for name, array in fit._posterior.items():
        dims = [str(dim) for dim in array.dims[2:]]
        labels = element_labels(str(name), dims, {x: array[x].to_numpy().tolist() for x in dims})
        columns = np.moveaxis(array.to_numpy().reshape(*array.shape[:2], -1), -1, 0)
        found.update(zip(labels, columns, strict=True))
    return found


def trace(fit: FitOutputs, *, names: Sequence[str] | None = None, count: int = 6) -> Figure:
    """The `count` free elements with the fewest effective draws, or the parameters in `names`."""
    if fit.kind == "estimate":
        raise SpecificationError("A point estimate has no chains: sample the model.")
    summary, count = fit.summary(), whole_number("count", count)
    free = fit._problem().labels if fit._caption.has_family else summary.index
    worst = summary["ess_bulk"].loc[free].sort_values(na_position="first").index[:count]
    labels = chosen_labels(name_list(names), list(summary.index)) or list(worst)
    draws, diverging = _by_label(fit), fit._stats.get("diverging")
    figure, panels = style.new_figure(
        len(labels), 2, height=1.45, width_ratios=(4, 1), sharey="row"
    )
    for label, along, beside in zip(labels, panels[::2], panels[1::2], strict=True):
        chains, row = draws[label], summary.loc[label]
        along.plot(chains.T, linewidth=0.5, alpha=0.8)
        edges = np.histogram_bin_edges(chains, 24)
        for chain in chains:
            counts = np.histogram(chain, edges)[0]
            beside.stairs(counts, edges, orientation="horizontal", linewidth=0.9)
        if diverging is not None and (at := np.nonzero(diverging.to_numpy()))[0].size:
            along.plot(at[1], chains[at], "x", color=style.INK, markersize=4, label="Divergent")
            if along is panels[0]:
                style.legend(along, loc="lower right", bbox_to_anchor=(1, 0.95))
        beside.set_xticks([])
        style.label(along, f"{label}: ESS {row['ess_bulk']:,.0f}, R-hat {row['r_hat']:.3f}")
    panels[-2].set_xlabel("Draw", fontsize=9, color=style.INK)
    return figure
