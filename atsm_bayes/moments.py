"""GMM and quasi-Bayesian sampling for moment conditions of your own; see docs/quasi-bayes.md."""

from atsm_bayes.api.moments import MomentFit, MomentModel, quasi_model

__all__ = ["MomentFit", "MomentModel", "quasi_model"]
