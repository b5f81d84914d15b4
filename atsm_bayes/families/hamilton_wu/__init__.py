"""Hamilton and Wu's latent model, and MF1, which adds macro factors with one lag."""

from atsm_bayes.families.hamilton_wu.family import HamiltonWu

__all__ = ["HamiltonWu"]
