"""What a family adds so that GMM and the quasi-Bayesian sampler can fit it."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

from atsm_bayes.families.base import Family
from atsm_bayes.inference.prior.transforms import Values
from atsm_bayes.support.types import Array, Tensor


class MomentFamily(Family):
    """Its conditions are either `observed_moments()` less `reduced_form(values)`, which is far
    faster, or any `conditions(values)`."""

    methods: ClassVar[Mapping[str, str]] = {
        "gmm": "atsm_bayes.families.shared.moments.gmm:estimate"
    }
    samplers: ClassVar[Mapping[str, str]] = {
        "quasi-bayes": "atsm_bayes.families.shared.moments.quasi_bayes:sample"
    }

    @property
    @abstractmethod
    def moment_labels(self) -> list[str]:
        """A name for each condition."""

    def observed_moments(self) -> Array | None:
        """Dates by moments: functions of the data alone, whose means `reduced_form` predicts."""
        return None

    def conditions(self, values: Values) -> Tensor:
        """Dates by conditions, with mean zero at the true parameters."""
        return self.observed_moments() - self.reduced_form(values)  # type: ignore[operator]
