"""Each parameter's posterior against its prior."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from atsm_bayes.errors import SpecificationError, unknown_name
from atsm_bayes.outputs.fit_outputs import FitOutputs
from atsm_bayes.outputs.plots import style
from atsm_bayes.support.checks import name_list

_MOST_PANELS = 48


def chosen_labels(names: Sequence[str], known: list[str]) -> list[str]:
    """The labels that are among these names, or are of elements of these parameters."""
    labels = []
    for name in names:
        if not (matches := [x for x in known if name in (x, x.partition("[")[0])]):
            raise unknown_name("parameter", name, dict.fromkeys(x.partition("[")[0] for x in known))
        labels += matches
    return labels


def prior_and_posterior(fit: FitOutputs, *, names: Sequence[str] | None = None) -> Figure:
    """`names` are parameters, or rows of the summary. By default, the first 48 free elements."""
    if fit.kind == "estimate":
        raise SpecificationError("A point estimate has no prior or posterior: sample the model.")
    prior, posterior, free = fit._prior_and_posterior()
    labels = chosen_labels(name_list(names), list(posterior)) or free[:_MOST_PANELS]
    figure, panels = style.grid(len(labels), columns=4, height=1.35)
    for axes, label in zip(panels, labels, strict=True):
        before, after = prior[label].to_numpy(), posterior[label].to_numpy()
        low, high = np.quantile(after, [0.001, 0.999])
        # As much of the prior as leaves the posterior's shape visible.
        ends = np.quantile(before, [0.02, 0.98]).clip(
            low - 4 * (high - low), high + 4 * (high - low)
        )
        span = min(low, ends[0]), max(high, ends[1])
        for values, limits, colour, name in (
            (before, span, style.GREY, "Prior"),
            (after, (low, high), style.BLUE, fit.kind.capitalize()),
        ):
            counts, edges = np.histogram(values, 24, limits)
            heights = counts / len(values) / np.diff(edges)
            axes.stairs(heights, edges, fill=True, color=colour, alpha=0.6, label=name)
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
        axes.locator_params(axis="x", nbins=3)
        axes.tick_params(labelsize=8)
        axes.set_title(label, fontsize=8.5, loc="left", parse_math=False)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
    )
    return figure
