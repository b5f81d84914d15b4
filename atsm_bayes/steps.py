"""Block Metropolis-Hastings as PyMC step methods, for `pm.sample(step=...)` on any model."""

from atsm_bayes.inference.samplers.pymc_steps import BlockRandomWalk, TailoredMetropolis

__all__ = ["BlockRandomWalk", "TailoredMetropolis"]
