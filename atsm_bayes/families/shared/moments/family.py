"""What a family adds so that GMM and the quasi-Bayesian sampler can fit it."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

from atsm_bayes.families.base import Family
from atsm_bayes.inference.prior.transforms import Values
from atsm_bayes.support.types import Array, Indices, Tensor


class Block(NamedTuple):
    """Some sample moments' mean and covariance, given the moments of earlier blocks."""

    positions: Indices
    mean: Tensor
    cov: Tensor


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

    def why_no_sampling_law(self) -> str | None:
        """None if the family has `statistics` and their `sampling_law`."""
        return "these conditions come with no model of their sampling error"

    def statistics(self, yields: Array) -> Array:
        """The moments of any yields with the panel's shape, and then what their law is given."""
        raise NotImplementedError

    def sampling_law(self, values: Values, observed: Tensor, ridge: Tensor) -> list[Block]:
        """Of the moments, in a sample of the panel's length. `ridge` adds to the variances."""
        raise NotImplementedError
