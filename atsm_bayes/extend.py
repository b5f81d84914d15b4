"""What a family of your own is written with; docs/architecture.md says how.

Subclass `Family`, declare each unknown as a `Parameter`, build the likelihood from
`atsm_bayes.ops`, and pass the class and a prior to `atsm_bayes.model`.
"""

from atsm_bayes.families.base import Family
from atsm_bayes.prior.parameters import Free, Parameter, triangular
from atsm_bayes.prior.transforms import Ordered, Stable

__all__ = ["Family", "Free", "Ordered", "Parameter", "Stable", "triangular"]
