"""The Gaussian block in the paper's own identification, that of its section 4.2.1.

There Phi_g_Q is in ordered Jordan form, delta_1g is all ones and mu_g_Q is zero.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from atsm_bayes.backend.linalg.ops import invert
from atsm_bayes.families.base import Labelled
from atsm_bayes.families.creal_wu.curve_model import CurveModel, block_diagonal
from atsm_bayes.families.creal_wu.ops import lower_root
from atsm_bayes.inference.prior.transforms import Values
from atsm_bayes.support.types import Tensor


def f_per_g(family: CurveModel, speeds: Tensor, size: int, repeated: Sequence[int] = ()) -> Tensor:
    """Columns: how the paper's factor of each speed moves f. `repeated` counts roots from one."""
    jordan = np.eye(size, k=1) * np.isin(np.arange(1, size + 1), repeated)
    jordan = jordan + np.eye(size) * pt.exp(-family.years * speeds)
    return family.shape_weights @ family.yield_loadings(np.ones(size), jordan, size)


def in_the_papers_rotation(
    family: CurveModel, values: Values, repeated: Sequence[int] = ()
) -> Labelled:
    errors = family.observations.error_mix(values) * values["error_sd"]
    found: dict[str, tuple[tuple[str, ...], Tensor]] = {}
    found["pricing_error_sd"] = (("error",), pt.sqrt(pt.sqr(errors).sum(axis=1)))
    if not family.n_shocked:
        return found
    k, n, rest = family.n_spanned, family.n_curve, family.n_macro + family.n_hidden
    pricing, (intercept, transition) = family.pricing(values), family.dynamics(values)
    turn = back = pt.constant(np.eye(rest))
    if n:
        speeds = family.speeds(values)
        found["Phi_g_Q"] = (("root",), pt.exp(-family.years * speeds))
        curve = f_per_g(family, speeds, n, repeated)
        turn, back = block_diagonal(invert(curve)[0], turn), block_diagonal(curve, back)
    if k == 0:
        # g is measured from its risk-neutral mean.
        origin = invert(np.eye(n) - pricing.transition[:n, :n])[0] @ pricing.drift[:n]
        rate = pricing.rate_intercept + (pricing.rate_loadings[:n] * origin).sum()
        found["delta_0"] = ((), rate - family.gaussian_pricing(values)[0])
        intercept += (transition - np.eye(n + rest))[:, :n] @ origin
    shocks = turn[: family.n_shocked, : family.n_shocked]
    found |= {
        "mu_g": (("g_state",), turn @ intercept[k:]),
        "Phi_g": (("g_state", "g_state_"), turn @ transition[k:, k:] @ back),
        "Sigma_0g": (("g", "g_"), _triangular(shocks @ values["Sigma_0f"], family.n_shocked)),
    }
    if k:
        roots = [_triangular(shocks @ values["Sigma_if"][i], family.n_shocked) for i in range(k)]
        found |= {
            "Phi_gh": (("g_state", "volatility"), turn @ transition[k:, :k]),
            "Sigma_gh": (("g", "volatility"), shocks @ values["Sigma_fh"]),
            "Sigma_ig": (("volatility", "g", "g_"), pt.stack(roots)),
        }
    return found


def _triangular(root: Tensor, size: int) -> Tensor:
    # The mask tells the summary which elements are fixed.
    return lower_root(root) * np.tri(size)
