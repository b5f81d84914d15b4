"""The likelihood and the posterior over two parameters."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from atsm_bayes.errors import SpecificationError, unknown_name
from atsm_bayes.inference.slices import slice_through
from atsm_bayes.outputs.fit_outputs import FitOutputs
from atsm_bayes.outputs.plots import style
from atsm_bayes.support.types import Array

# Below the highest log density. A normal's would be circles 1 to 6 standard deviations out.
_DROPS = np.arange(7) ** 2 / 2
_FEWEST_DRAWS, _MOST_DRAWS = 100, 2000


def _contours(axes: Axes, x: Array, y: Array, log_density: Array, levels: int) -> object:
    drop = np.ma.masked_invalid(log_density.max() - log_density)
    axes.grid(False)
    axes.locator_params(nbins=4)
    return axes.contourf(x, y, drop, _DROPS[:levels], cmap="Blues_r", vmin=0, vmax=_DROPS[-1])


def surface(fit: FitOutputs, *, x: str | None = None, y: str | None = None) -> Figure:
    """`x` and `y` are free rows of the summary. By default, the first two.

    Slices hold the other parameters at the estimate, or at a central draw. The draws' smoothed
    density averages over them instead, as Chib and Ergashev's surfaces do.
    """
    problem = fit._problem()
    spare = iter(label for label in problem.labels if label not in (x, y))
    names = [name or next(spare, "") for name in (x, y)]
    for name in names:
        if name not in problem.labels:
            raise unknown_name("free parameter", name, problem.labels)
    if names[0] == names[1]:
        raise SpecificationError(f"x and y are both {x!r}: name two parameters.")
    pair, point = [problem.labels.index(name) for name in names], fit._central_point(problem)
    spread = fit.summary().loc[names, "se" if fit.kind == "estimate" else "sd"].to_numpy()
    reach = np.where(spread > 0, 6 * spread, 1 + np.abs(point[pair]))
    cut = slice_through(problem, point, pair, reach)
    slices = {"Likelihood, the rest held": cut.log_likelihood}
    if fit.kind == "posterior":
        slices["Posterior, the rest held"] = cut.log_posterior
    draws = fit._points(problem).reshape(-1, problem.size)[:, pair]
    smoothed = len(np.unique(draws, axis=0)) >= _FEWEST_DRAWS
    figure, panels = style.grid(len(slices) + smoothed, columns=3, height=3.2)
    for axes, (title, heights) in zip(panels, slices.items(), strict=False):
        shading = _contours(axes, cut.x, cut.y, heights, len(_DROPS))
        axes.plot(*point[pair], "+", color=style.ORANGE)
        style.label(axes, title, *names)
    if smoothed:
        low, high = np.quantile(draws, [0.001, 0.999], axis=0)
        xs, ys = np.linspace(low, high, 60).T
        density = stats.gaussian_kde(draws[:: -(-len(draws) // _MOST_DRAWS)].T)
        heights = density.logpdf(np.reshape(np.meshgrid(xs, ys), (2, -1))).reshape(60, 60)
        # Further out, a smoothed density shows only single draws.
        _contours(panels[-1], xs, ys, heights, 4)
        style.label(panels[-1], "The draws, smoothed", *names)
    figure.colorbar(shading, ax=panels, label="Log density below its highest")  # type: ignore[arg-type]
    return figure
