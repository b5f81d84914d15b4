"""FitOutputs: all that a fit can say from what it stores. Plots and the report draw on it."""

from functools import cached_property

import xarray as xr

from atsm_bayes.outputs.fit_outputs.checks import CheckOutputs
from atsm_bayes.outputs.fit_outputs.future import FutureOutputs
from atsm_bayes.outputs.fit_outputs.past import PastOutputs
from atsm_bayes.outputs.fit_outputs.record import Caption, Maturities

__all__ = ["Caption", "FitOutputs", "Maturities"]


class FitOutputs(PastOutputs, FutureOutputs, CheckOutputs):
    @cached_property
    def _at_the_bound(self) -> tuple[xr.Dataset, xr.Dataset]:
        """`shadow_rate` and `liftoff` by default, which tables, plots and text share."""
        return self.shadow_rate(), self.liftoff()
