"""Which component of a mixture each date's shock came from."""

import numpy as np
import xarray as xr

from atsm_bayes.errors import SpecificationError
from atsm_bayes.outputs.analysis.draws import ProcessDraws


def components(fitted: ProcessDraws) -> xr.Dataset:
    fitted.check_size(len(fitted.panel.dates), len(fitted.process.factors))
    probability = fitted.process.component_probabilities(fitted.panel)
    if probability is None:
        raise SpecificationError(
            "This model's shocks are not a mixture, so it has no components: fit a model such as "
            "'lemke-mixture'."
        )
    return fitted.dataset(
        {"probability": (("date", "component"), probability)},
        component=np.arange(1, probability.shape[-1] + 1),
    )
