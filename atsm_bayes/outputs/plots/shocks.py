"""The densities of a mixture's shocks, beside the normal."""

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from atsm_bayes.errors import SpecificationError
from atsm_bayes.outputs.fit_outputs import FitOutputs
from atsm_bayes.outputs.plots import style

_DRAWS, _REACH = 500, 6.0


def shocks(fit: FitOutputs) -> Figure:
    """A column a factor, averaged over the draws. The lower row's log scale shows the tails."""
    process = fit._draws.process.thinned(_DRAWS)
    if "log_weights" not in process.arrays:
        raise SpecificationError(
            "This model's shocks are not a mixture, so there is no density to set beside the "
            "normal: fit a model such as 'lemke-mixture'."
        )
    weights, count = np.exp(process.arrays["log_weights"]), len(process.factors)
    figure, panels = style.new_figure(2, count, height=2.6, sharex="col")
    for k, name in enumerate(process.factors):
        means, variances = process.arrays["means"][..., k], process.arrays["covs"][..., k, k]
        sd = np.sqrt((weights * (variances + means**2)).sum(axis=1))
        x = np.median(sd) * np.linspace(-_REACH, _REACH, 401)
        parts = stats.norm.pdf(x[:, None, None], means, np.sqrt(variances))
        mixture = (weights * parts).sum(axis=2).mean(axis=1)
        normal = stats.norm.pdf(x[:, None], 0.0, sd).mean(axis=1)
        upper, lower = panels[k], panels[count + k]
        for axes in (upper, lower):
            axes.plot(x, mixture, label="Mixture")
            axes.plot(x, normal, color=style.GREY, linestyle="--", label="Normal, same variance")
        lower.set(yscale="log", ylim=(1e-5 * mixture.max(), 2 * max(mixture.max(), normal.max())))
        style.label(upper, f"Shock to {name}", y="" if k else "Density")
        style.label(lower, x="In one period", y="" if k else "Density, on a log scale")
    style.legend(panels[count], loc="lower center")
    return figure
