"""Lemke (2005): latent factors whose shocks are a mixture of Gaussians. See docs/lemke.md."""

from atsm_bayes.families.lemke.family import Lemke

__all__ = ["Lemke"]
