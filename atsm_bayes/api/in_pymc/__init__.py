"""A model as PyMC variables: `built` makes a whole pm.Model, and `observed` adds to the user's."""

from atsm_bayes.api.in_pymc import hooks
from atsm_bayes.backend.tape import fusion, native

# Importing these registers them with PyMC and PyTensor, also where a model is only unpickled.
__all__ = ["fusion", "hooks", "native"]
